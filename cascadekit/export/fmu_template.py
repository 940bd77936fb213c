"""The C text that gives the exported controller the co-simulation interface of FMI 2.0. `fmu` fills it in."""

# What our own build declares in place of fmi2Functions.h, which importers supply and an FMU does not carry.
TYPES = """\
#include <stddef.h>
typedef void *fmi2Component, *fmi2FMUstate;
typedef unsigned fmi2ValueReference;
typedef double fmi2Real;
typedef int fmi2Integer, fmi2Boolean;
typedef char fmi2Byte;
typedef const char *fmi2String;
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error } fmi2Status;
typedef enum { fmi2CoSimulation = 1 } fmi2Type;
typedef enum { fmi2LastSuccessfulTime = 2, fmi2Terminated } fmi2StatusKind;
typedef struct {
    void (*logger)(void *, fmi2String, fmi2Status, fmi2String, fmi2String, ...);
    void (*unused[3])(void);
    void *componentEnvironment;
} fmi2CallbackFunctions;
"""

SOURCE = """\
/* The co-simulation interface of FMI 2.0 for the controller in ${name}_law.h. */
#if !defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
#define FMI2_FUNCTION_PREFIX ${name}_
#endif
#include "fmi2Functions.h"

#include <stdlib.h>
#include <string.h>

#include "${name}_law.h"

static const char guid[] = "${guid}";

/* Where each kind of real variable starts among the value references. The one Boolean is `manual`. */
enum {
    referenceAt = ${NAME}_MEASURED,
    disturbanceAt = referenceAt + ${NAME}_REFERENCES,
    manualAt = disturbanceAt + ${NAME}_DISTURBANCES,
    outputAt = manualAt + ${NAME}_INPUTS,
    realCount = outputAt + ${NAME}_INPUTS,
    manualSwitch = realCount
};

/* The states of the standard's state machine, as bits. */
enum { instantiated = 1, initialising = 2, stepping = 4, terminated = 8, failed = 16 };
enum { writable = instantiated | initialising | stepping, readable = initialising | stepping | terminated | failed };

/* Times that differ by less than this share of a step or a sample are the same time. */
static const double slack = 1e-6;
/* A step of more samples than this would seem never to return. */
static const double mostSamples = 1e9;

/* All that fmi2GetFMUstate saves. It holds no pointer, so its bytes are its serial form. */
typedef struct {
    char owner[sizeof guid];
    int mode, manual, stops;
    double time, stopTime;
    double drift; /* the most rounding error that a sum of the steps so far can have */
    double due; /* the samples from `time` until the next one */
    double given[outputAt];
    ${name}_state law;
} Snapshot;

typedef struct {
    Snapshot now;
    fmi2CallbackFunctions callbacks;
    char *name;
} Unit;

static fmi2Status report(const fmi2CallbackFunctions *callbacks, fmi2String name, fmi2Status status, const char *text)
{
    const char *category = status == fmi2Warning ? "logStatusWarning" : "logStatusError";
    if (callbacks && callbacks->logger)
        callbacks->logger(callbacks->componentEnvironment, name, status, category, text);
    return status;
}

static fmi2Status fail(fmi2Component c, const char *text)
{
    Unit *unit = (Unit *)c;
    if (!unit)
        return fmi2Error;
    unit->now.mode = failed;
    return report(&unit->callbacks, unit->name, fmi2Error, text);
}

/* Start a function that may be called in `modes`, with `now` as the unit's state. */
#define ENTER(function, modes) \\
    Snapshot *now = c ? &((Unit *)c)->now : NULL; \\
    if (!now || !(now->mode & (modes))) \\
        return fail(c, function " may not be called in this state of the unit.")

static void start(Snapshot *now)
{
    memset(now, 0, sizeof *now);
    memcpy(now->owner, guid, sizeof guid);
    now->mode = instantiated;
    ${name}_reset(&now->law);
    memcpy(now->given, ${name}_signal0, sizeof ${name}_signal0);
    memcpy(now->given + manualAt, now->law.input, sizeof now->law.input);
}

/* Until the first sample, the outputs are the manual inputs or those of the operating point. */
static void initialise(Snapshot *now)
{
    ${name}_reset(&now->law);
    for (int i = 0; now->manual && i < ${NAME}_INPUTS; ++i)
        if (${name}_finite(now->given[manualAt + i]))
            now->law.input[i] = ${name}_clip(now->given[manualAt + i], i);
}

/* Run one sample, and return what there is to warn of. Manual control needs no sensor. */
static const char *sample(Snapshot *now)
{
    double outputs[${NAME}_INPUTS];
    for (int i = 0; i < ${NAME}_INPUTS; ++i) {
        const double manual = now->given[manualAt + i];
        outputs[i] = ${name}_finite(manual) ? ${name}_clip(manual, i) : manual;
    }
    const int status = now->manual
        ? ${name}_track(&now->law, now->given, outputs${disturbance})
        : ${name}_step(&now->law, now->given, now->given + referenceAt${disturbance}, outputs);
    if (status == 2)
        return "A measured disturbance is NaN or infinite. Its last good value is used, and feedback goes on.";
    if (status && now->manual)
        return "An input is NaN or infinite. Each output still follows its manual input, or is held without one.";
    return status ? "An input is NaN or infinite, or the law overflows. The outputs are held: the loop is open." : NULL;
}

const char *fmi2GetTypesPlatform(void) { return "default"; }
const char *fmi2GetVersion(void) { return "2.0"; }

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String fmuGUID, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean loggingOn)
{
    const char *fault = "There is no memory for the unit.";
    Unit *unit = NULL;
    (void)resources, (void)visible, (void)loggingOn;
    if (!name || !*name)
        fault = "The instance needs a name.";
    else if (type != fmi2CoSimulation)
        fault = "This unit is for co-simulation only.";
    else if (!fmuGUID || strcmp(fmuGUID, guid))
        fault = "The GUID is not that of this binary. Unpack the FMU again.";
    else
        unit = (Unit *)calloc(1, sizeof *unit + strlen(name) + 1);
    if (!unit) {
        report(callbacks, name ? name : "", fmi2Error, fault);
        return NULL;
    }
    unit->name = (char *)memcpy(unit + 1, name, strlen(name));
    if (callbacks)
        memcpy(&unit->callbacks, callbacks, sizeof *callbacks);
    start(&unit->now);
    return unit;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count, const fmi2String categories[])
{
    (void)on, (void)count, (void)categories; /* There are no debug messages: only warnings and errors. */
    return c ? fmi2OK : fmi2Error;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean toleranceDefined, fmi2Real tolerance, fmi2Real startTime,
                               fmi2Boolean stopTimeDefined, fmi2Real stopTime)
{
    ENTER("fmi2SetupExperiment", instantiated);
    (void)toleranceDefined, (void)tolerance;
    now->time = startTime;
    now->stops = stopTimeDefined;
    now->stopTime = stopTime;
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c)
{
    ENTER("fmi2EnterInitializationMode", instantiated);
    now->mode = initialising;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    ENTER("fmi2ExitInitializationMode", initialising);
    initialise(now);
    now->mode = stepping;
    return fmi2OK;
}

fmi2Status fmi2Terminate(fmi2Component c)
{
    ENTER("fmi2Terminate", stepping);
    now->mode = terminated;
    return fmi2OK;
}

fmi2Status fmi2Reset(fmi2Component c)
{
    ENTER("fmi2Reset", writable | readable);
    start(now);
    return fmi2OK;
}

/* Run the samples that fall at or after `time` and before the end of the step, all with the inputs at `time`.
 * The clock counts steps in samples, as the times themselves lose digits in a long run. */
fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean noEarlierState)
{
    ENTER("fmi2DoStep", stepping);
#ifdef ${NAME}_SAMPLE_TIME
    const double samples = step / ${NAME}_SAMPLE_TIME;
#else
    const double samples = 1;
#endif
    const double end = time + step, near = slack * step + 1e3 * DBL_EPSILON * (end < 0 ? -end : end);
    const char *warning = NULL;
    (void)noEarlierState;
    if (!(step > 0 && samples < mostSamples))
        return fail(c, "The communication step must be above 0, and span fewer than 1e9 samples.");
    /* An importer that sums its steps may end just past the stop time, or just short of it and so take one more. */
    now->drift += DBL_EPSILON * (end < 0 ? -end : end);
    const int nearly = time < now->stopTime && time >= now->stopTime - now->drift;
    if (now->stops && end > now->stopTime + near + now->drift && !nearly)
        return fail(c, "The step ends after the stop time.");
    if (!(time >= now->time - near && time <= now->time + near))
        warning = "The step does not start where the last one ended. The controller goes on as if it did.";
    for (; now->due < samples - slack; now->due += 1) {
        const char *fault = sample(now);
        warning = fault ? fault : warning;
    }
    now->due -= samples;
    now->time = end;
    return warning ? report(&((Unit *)c)->callbacks, ((Unit *)c)->name, fmi2Warning, warning) : fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count, fmi2Real value[])
{
    ENTER("fmi2GetReal", readable);
    if (now->mode == initialising)
        initialise(now);
    for (size_t i = 0; i < count; ++i) {
        if (vr[i] >= realCount)
            return fail(c, "fmi2GetReal got a value reference that no real variable has.");
        value[i] = vr[i] < outputAt ? now->given[vr[i]] : now->law.input[vr[i] - outputAt];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count, const fmi2Real value[])
{
    ENTER("fmi2SetReal", writable);
    for (size_t i = 0; i < count; ++i) {
        if (vr[i] >= outputAt)
            return fail(c, "fmi2SetReal got a value reference that no real input has.");
        now->given[vr[i]] = value[i];
    }
    return fmi2OK;
}

fmi2Status fmi2GetBoolean(fmi2Component c, const fmi2ValueReference vr[], size_t count, fmi2Boolean value[])
{
    ENTER("fmi2GetBoolean", readable);
    for (size_t i = 0; i < count; ++i) {
        if (vr[i] != manualSwitch)
            return fail(c, "fmi2GetBoolean got a value reference that no Boolean has.");
        value[i] = now->manual;
    }
    return fmi2OK;
}

fmi2Status fmi2SetBoolean(fmi2Component c, const fmi2ValueReference vr[], size_t count, const fmi2Boolean value[])
{
    ENTER("fmi2SetBoolean", writable);
    for (size_t i = 0; i < count; ++i) {
        if (vr[i] != manualSwitch)
            return fail(c, "fmi2SetBoolean got a value reference that no Boolean has.");
        now->manual = value[i] != 0;
    }
    return fmi2OK;
}

#define NO_VARIABLES(function, type) \\
    fmi2Status function(fmi2Component c, const fmi2ValueReference vr[], size_t count, type value[]) \\
    { \\
        (void)vr, (void)value; \\
        return c && !count ? fmi2OK : fail(c, "The unit has no integer or string variables."); \\
    }
NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetString, const fmi2String)

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *saved)
{
    ENTER("fmi2GetFMUstate", writable | readable);
    if (!saved || (!*saved && !(*saved = malloc(sizeof *now))))
        return fail(c, "There is no memory for the state.");
    memcpy(*saved, now, sizeof *now);
    return fmi2OK;
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate saved)
{
    ENTER("fmi2SetFMUstate", writable | readable);
    if (!saved)
        return fail(c, "fmi2SetFMUstate got no state.");
    memcpy(now, saved, sizeof *now);
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *saved)
{
    if (saved) {
        free(*saved);
        *saved = NULL;
    }
    return c ? fmi2OK : fmi2Error;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate saved, size_t *size)
{
    (void)saved;
    *size = sizeof(Snapshot);
    return c ? fmi2OK : fmi2Error;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate saved, fmi2Byte bytes[], size_t size)
{
    if (!saved || !bytes || size < sizeof(Snapshot))
        return fail(c, "fmi2SerializeFMUstate got no state, or too few bytes for it.");
    memcpy(bytes, saved, sizeof(Snapshot));
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *saved)
{
    if (!bytes || size < sizeof(Snapshot) || memcmp(bytes, guid, sizeof guid))
        return fail(c, "These bytes are not a state of this unit.");
    if (!saved || !(*saved = malloc(sizeof(Snapshot))))
        return fail(c, "There is no memory for the state.");
    memcpy(*saved, bytes, sizeof(Snapshot));
    return fmi2OK;
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value)
{
    ENTER("fmi2GetRealStatus", stepping | terminated);
    if (kind != fmi2LastSuccessfulTime)
        return fmi2Discard;
    *value = now->time;
    return fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value)
{
    ENTER("fmi2GetBooleanStatus", stepping | terminated);
    if (kind != fmi2Terminated)
        return fmi2Discard;
    *value = 0;
    return fmi2OK;
}

#define NO_STATUS(function, type) \\
    fmi2Status function(fmi2Component c, const fmi2StatusKind kind, type *value) \\
    { \\
        (void)kind, (void)value; \\
        return c ? fmi2Discard : fmi2Error; \\
    }
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetStringStatus, fmi2String)

#define NO_DERIVATIVES(function, type) \\
    fmi2Status function(fmi2Component c, const fmi2ValueReference vr[], size_t count, const fmi2Integer order[], \\
                        type value[]) \\
    { \\
        (void)vr, (void)count, (void)order, (void)value; \\
        return fail(c, "The unit holds its signals between samples, and has no derivatives."); \\
    }
NO_DERIVATIVES(fmi2SetRealInputDerivatives, const fmi2Real)
NO_DERIVATIVES(fmi2GetRealOutputDerivatives, fmi2Real)

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknown[], size_t unknowns,
                                        const fmi2ValueReference known[], size_t knowns, const fmi2Real seed[],
                                        fmi2Real result[])
{
    (void)unknown, (void)unknowns, (void)known, (void)knowns, (void)seed, (void)result;
    return fail(c, "The unit has no directional derivatives.");
}

fmi2Status fmi2CancelStep(fmi2Component c) { return fail(c, "No step of this unit is ever pending."); }
"""
