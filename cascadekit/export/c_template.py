"""The text of the C file. `c_source` fills it in."""

# A line that starts with + is only for a controller with a state of its own, and one with ? for disturbances.
SOURCE = """\
/*
${description}
 *
 * Call ${name}_reset once, and then ${name}_step once each sample. All signals are in absolute units.
 * With reference NULL, any tracked sensors are held at the operating point. An observer starts from the
 * first readings, as if the plant were at rest there.
 *
 * Under manual control, call ${name}_track once each sample in place of ${name}_step, with the inputs that the
 * plant really gets. The next step returns the last of them, within the limits, and goes on with no bump. It
 * returns 0, or 1 if a signal is NaN or infinite; the controller then starts afresh from the next good readings.
 *
 * If the controller was not running, call ${name}_take_over with the sensors and the inputs that the plant has
 * now. The next step returns those inputs likewise, as if the plant had long been there. But takeovers in a
 * row, with at most one step between, count as one sample each for as long as an observer predicts their
 * readings. It returns 0, or 1 and changes nothing if a signal is NaN or infinite.
 *
 * ${name}_step returns 0. If a measurement or a reference is NaN or infinite, or the arithmetic overflows,
 * it returns 1, leaves the state as it was and repeats the last input; after a reset, that is the operating
 * point's, within the limits. The loop is then open: stop the plant safely if this goes on.
 *
? * A measured disturbance that is NaN or infinite keeps its last good value, and feedback goes on alone. Each
? * function then works as usual, but returns 2. With disturbance NULL all keep theirs, and that is no fault.
? *
 * This is C99 and C++11. Either include it in one source file, or compile it on its own. Other source files
 * get its declarations by defining ${NAME}_DECLARATIONS_ONLY before they include it. On AVR its tables stay in
 * flash, where they must lie within the first 64 kB.
 */
#ifndef ${NAME}_INCLUDED
#define ${NAME}_INCLUDED

#define ${NAME}_MEASURED ${measured}
#define ${NAME}_REFERENCES ${references}
#define ${NAME}_DISTURBANCES ${disturbances}
#define ${NAME}_INPUTS ${inputs}
#define ${NAME}_ORDER ${order}
${sample_time}

typedef struct {
+    ${real} internal[${NAME}_ORDER]; /* the state of any observer or filter, and then of any integrator */
    ${real} input[${NAME}_INPUTS]; /* the last input, within the limits */
    ${real} offset[${NAME}_INPUTS]; /* what a takeover still adds to the input */
    ${real} given[${NAME}_INPUTS], before[${NAME}_INPUTS]; /* the plant's input, now and before a takeover */
    ${real} signals[${NAME}_MEASURED + ${NAME}_REFERENCES + ${NAME}_DISTURBANCES]; /* their last deviations */
    int last; /* what the last call was */
    int rested; /* whether the last takeover took the plant to be at rest */
} ${name}_state;

#ifdef __cplusplus
extern "C" {
#endif
void ${name}_reset(${name}_state *state);
int ${name}_take_over(${name}_state *state, const ${real} *measured, const ${real} *input${parameter});
int ${name}_track(${name}_state *state, const ${real} *measured, const ${real} *input${parameter});
int ${name}_step(${name}_state *state, const ${real} *measured, const ${real} *reference${parameter}, ${real} *input);
#ifdef __cplusplus
}
#endif

#ifndef ${NAME}_DECLARATIONS_ONLY

#include <float.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "This controller must be able to see NaN. Compile it without -ffast-math and -ffinite-math-only."
#endif
#if ${REAL}_MANT_DIG < ${digits} && !defined(${NAME}_SHORT_DOUBLE)
#error "This ${real} rounds the gains. Export in single precision, or check the loop and define ${NAME}_SHORT_DOUBLE."
#endif

#ifdef __AVR__
#include <avr/pgmspace.h>
#define ${NAME}_TABLE PROGMEM
#define ${NAME}_PLACE(entry) pgm_read_word(entry)
#if ${REAL}_MANT_DIG == 24
#define ${NAME}_READ(copy, entry) ((copy) = pgm_read_float(entry))
#else
#define ${NAME}_READ(copy, entry) memcpy_P(&(copy), (entry), sizeof(copy))
#endif
#else
#define ${NAME}_TABLE
#define ${NAME}_PLACE(entry) (*(entry))
#define ${NAME}_READ(copy, entry) ((copy) = *(entry))
#endif

/* The law is one sparse matrix that acts on the state and then on
 *     w = [copies; measured; reference; disturbance; offset; added; excess].
 * To spare RAM, the states are overwritten in the order of `sequence`. It starts with the few that are read after
 * that, from their copies. Signals are deviations from the operating point. Clipping adds `added` to the set-points
 * of inner loops, and `excess` to the inputs. For a takeover, the input's deviation takes the offset's place. */
enum {
    ${name}_setpoints = ${setpoints},
    ${name}_observed = ${observer}, /* whether an observer starts from the first readings */
    ${name}_nested = ${nested}, /* whether the integrators always take up what a takeover lacks */
    ${name}_kept = ${kept}, /* the states that keep running under manual control; the others are copied first */

    ${name}_measured_at = ${copies},
    ${name}_reference_at = ${name}_measured_at + ${NAME}_MEASURED,
    ${name}_disturbance_at = ${name}_reference_at + ${NAME}_REFERENCES,
    ${name}_offset_at = ${name}_disturbance_at + ${NAME}_DISTURBANCES,
    ${name}_added_at = ${name}_offset_at + ${NAME}_INPUTS,
    ${name}_excess_at = ${name}_added_at + ${name}_setpoints,
    ${name}_length = ${name}_excess_at + ${NAME}_INPUTS,

    /* Its rows give the wanted inputs and set-points, the next state, the state at rest, and each sensor's
     * prediction. Then, for the states that are not kept: where they resume, and which clipping stops them. */
    ${name}_next_row = ${NAME}_INPUTS + ${name}_setpoints,
    ${name}_rest_row = ${name}_next_row + ${NAME}_ORDER,
    ${name}_predicted_row = ${name}_rest_row + ${NAME}_ORDER,
    ${name}_resume_row = ${name}_predicted_row + ${NAME}_MEASURED - ${name}_kept,
    ${name}_stop_row = ${name}_resume_row + ${NAME}_ORDER - ${name}_kept,

    /* What the last call was. Memory that was never reset is unlikely to hold one of these. */
    ${name}_was_step = 0x5a31,
    ${name}_was_first_step,
    ${name}_was_takeover,
    ${name}_was_track,
    ${name}_was_blind,
    ${name}_was_reset
};

/* Row i has the entries from first[i] up to first[i + 1]. Each constant has the digits that read back exactly. */
${constants}

static ${real} ${name}_constant(const ${real} *entry)
{
    ${real} copy;
    ${NAME}_READ(copy, entry);
    return copy;
}

static ${real} ${name}_term(const ${name}_state *state, ${index} k, const ${real} *w)
{
    const ${index} column = ${NAME}_PLACE(${name}_column + k);
+    if (column < ${NAME}_ORDER)
+        return ${name}_constant(${name}_value + k) * state->internal[column];
    (void)state;
    return ${name}_constant(${name}_value + k) * w[column - ${NAME}_ORDER];
}

static ${real} ${name}_row(const ${name}_state *state, int row, const ${real} *w)
{
    ${real} sum = 0;
    for (${index} k = ${NAME}_PLACE(${name}_first + row), end = ${NAME}_PLACE(${name}_first + row + 1); k < end; ++k)
        sum += ${name}_term(state, k, w);
    return sum;
}

static int ${name}_finite(${real} value)
{
    return value >= -${REAL}_MAX && value <= ${REAL}_MAX;
}

/* Clip input i, or after the inputs a set-point. */
static ${real} ${name}_clip(${real} value, int i)
{
    const ${real} lower = ${name}_constant(${name}_lower + i), upper = ${name}_constant(${name}_upper + i);
    return value < lower ? lower : value > upper ? upper : value;
}

/* Put the signals into w. Return 1 if a sensor or a reference is not finite, or else 2 if a disturbance is not. */
static int ${name}_gather(const ${name}_state *state, const ${real} *measured, const ${real} *reference,
    const ${real} *disturbance, ${real} *w)
{
    int status = 0;
    for (int i = ${name}_measured_at; i < ${name}_offset_at; ++i) {
        const int place = i - ${name}_measured_at, feedback = i < ${name}_disturbance_at;
        const ${real} *group = i < ${name}_reference_at ? measured : feedback ? reference : disturbance;
        const int first = i < ${name}_reference_at ? ${name}_measured_at : feedback ? ${name}_reference_at
            : ${name}_disturbance_at;
        w[i] = group ? group[i - first] - ${name}_constant(${name}_signal0 + place) : 0;
        if (!status && !${name}_finite(w[i]))
            status = feedback ? 1 : 2;
        if (!feedback && !(group && ${name}_finite(w[i])))
            w[i] = state->signals[place];
    }
    return status;
}

/* Put the rest into w: the copies, and any inputs of a takeover. */
static void ${name}_load(const ${name}_state *state, const ${real} *input, ${real} *w)
{
+    for (int i = 0; i < ${name}_measured_at; ++i)
+        w[i] = state->internal[${NAME}_PLACE(${name}_sequence + i)];
    for (int i = ${name}_offset_at; i < ${name}_length; ++i)
        w[i] = 0;
    for (int i = 0; input && i < ${NAME}_INPUTS; ++i)
        w[${name}_offset_at + i] = input[i] - ${name}_constant(${name}_input0 + i);
    (void)state;
}

/* Return whether w is finite, and so is the state that the rows from `row` give. They need trying only where
 * something is beyond `safe`, below which no sum can overflow. */
static int ${name}_usable(const ${name}_state *state, int row, const ${real} *w)
{
    int finite = 1, small = 1;
    for (int i = 0; i < ${name}_length; ++i) {
        finite &= i < ${name}_measured_at || ${name}_finite(w[i]);
        small &= w[i] > -${name}_safe && w[i] < ${name}_safe;
    }
+    for (int i = 0; i < ${NAME}_ORDER; ++i)
+        small &= state->internal[i] > -${name}_safe && state->internal[i] < ${name}_safe;
    for (int i = 0; finite && !small && i < ${NAME}_ORDER; ++i)
        finite = ${name}_finite(${name}_row(state, row + i, w));
    return finite;
}

/* Set the state from the rows that start at `row`, or leave it and return 0 if they are not usable. */
static int ${name}_advance(${name}_state *state, int row, const ${real} *w)
{
    const int usable = ${name}_usable(state, row, w);
+    for (int i = 0; usable && i < ${NAME}_ORDER; ++i) {
+        const int place = (int)${NAME}_PLACE(${name}_sequence + i);
+        state->internal[place] = ${name}_row(state, row + place, w);
+    }
    return usable;
}

static int ${name}_rest(${name}_state *state, const ${real} *input, ${real} *w)
{
    ${name}_load(state, input, w);
    return ${name}_advance(state, ${name}_rest_row, w);
}

/* Load w, with the integrators set so that the law asks for `input`. */
static void ${name}_resume(const ${name}_state *state, const ${real} *input, ${real} *w)
{
    ${name}_load(state, input, w);
    for (int i = ${name}_kept; i < ${NAME}_ORDER; ++i)
        w[i - ${name}_kept] = ${name}_row(state, ${name}_resume_row + i, w);
}

/* Run a sample in which the plant gets `input`, whatever the law wants. */
static int ${name}_follow(${name}_state *state, const ${real} *input, ${real} *w)
{
    ${name}_resume(state, input, w);
    for (int i = 0; i < ${NAME}_INPUTS; ++i)
        w[${name}_offset_at + i] -= ${name}_row(state, i, w);
    return ${name}_advance(state, ${name}_next_row, w);
}

/* Run the sample of the last takeover, from the plant at rest under `before` if that is given. */
static void ${name}_catch_up(${name}_state *state, const ${real} *before, ${real} *w)
{
    for (int i = ${name}_measured_at; i < ${name}_offset_at; ++i)
        w[i] = state->signals[i - ${name}_measured_at];
    if (before)
        ${name}_rest(state, before, w);
    ${name}_follow(state, state->given, w);
}

static void ${name}_keep(${name}_state *state, int last, const ${real} *input, const ${real} *w)
{
    for (int i = ${name}_measured_at; i < ${name}_offset_at; ++i)
        state->signals[i - ${name}_measured_at] = w[i];
    for (int i = 0; i < ${NAME}_INPUTS; ++i) {
        state->given[i] = input[i];
        state->input[i] = ${name}_clip(input[i], i);
        state->offset[i] = 0;
    }
    state->last = last;
}

void ${name}_reset(${name}_state *state)
{
+    for (int i = 0; i < ${NAME}_ORDER; ++i)
+        state->internal[i] = 0;
    for (int i = ${name}_measured_at; i < ${name}_offset_at; ++i)
        state->signals[i - ${name}_measured_at] = 0;
    for (int i = 0; i < ${NAME}_INPUTS; ++i) {
        state->given[i] = state->before[i] = ${name}_constant(${name}_input0 + i);
        state->input[i] = ${name}_clip(state->given[i], i);
        state->offset[i] = 0;
    }
    state->last = ${name}_was_reset;
    state->rested = 0;
}

int ${name}_take_over(${name}_state *state, const ${real} *measured, const ${real} *input${parameter})
{
    ${real} w[${name}_length];
    const int status = ${name}_gather(state, measured, 0, ${disturbance}, w);
    ${name}_load(state, input, w);
    if (!${name}_usable(state, ${name}_rest_row, w))
        return 1;

    int current = ${name}_observed && state->last >= ${name}_was_step && state->last <= ${name}_was_track;
    /* If the last takeover began a row, the plant was not at rest under its inputs, which may be a move. */
    if (current && state->rested && state->last != ${name}_was_step)
        ${name}_catch_up(state, state->before, w);
    else if (current && state->last == ${name}_was_takeover)
        ${name}_catch_up(state, 0, w);
    ${name}_load(state, 0, w);
    for (int i = 0; current && i < ${NAME}_MEASURED; ++i) {
        const ${real} predicted = ${name}_constant(${name}_signal0 + i)
            + ${name}_row(state, ${name}_predicted_row + i, w);
        const ${real} tolerance = ${name}_constant(${name}_tolerance + i);
        current = measured[i] - predicted < tolerance && predicted - measured[i] < tolerance;
    }
    const int goes_on = current && state->last != ${name}_was_step;
    ${name}_gather(state, measured, 0, ${disturbance}, w);
    if (!goes_on)
        ${name}_rest(state, input, w);
    for (int i = 0; i < ${NAME}_INPUTS; ++i)
        state->before[i] = current ? state->given[i] : input[i];
    state->rested = !goes_on && !${name}_nested;
    ${name}_keep(state, ${name}_was_takeover, input, w);
    return status;
}

int ${name}_track(${name}_state *state, const ${real} *measured, const ${real} *input${parameter})
{
    ${real} w[${name}_length], given[${NAME}_INPUTS];
    int status = ${name}_gather(state, measured, 0, ${disturbance}, w);
    for (int i = 0; i < ${NAME}_INPUTS; ++i) {
        given[i] = ${name}_finite(input[i]) ? input[i] : state->input[i];
        status = ${name}_finite(input[i]) ? status : 1;
    }
    const int afresh = state->last == ${name}_was_reset || state->last == ${name}_was_blind;
    const int seen = (!afresh || ${name}_rest(state, given, w)) && ${name}_follow(state, given, w);
    state->rested = 0;
    ${name}_keep(state, seen ? ${name}_was_track : ${name}_was_blind, given, w);
    return seen ? status : 1;
}

int ${name}_step(${name}_state *state, const ${real} *measured, const ${real} *reference${parameter}, ${real} *input)
{
    ${real} w[${name}_length], applied[${NAME}_INPUTS];
    const int status = ${name}_gather(state, measured, reference, ${disturbance}, w);
    const int first = state->last >= ${name}_was_takeover && state->last <= ${name}_was_blind;
    if (state->last == ${name}_was_blind || (${name}_observed && state->last == ${name}_was_reset))
        ${name}_rest(state, state->given, w);
    if (first && !state->rested)
        ${name}_resume(state, state->input, w);
    else
        ${name}_load(state, 0, w);
    for (int i = ${NAME}_INPUTS; i < ${name}_next_row; ++i) {
        const ${real} wanted = ${name}_constant(${name}_input0 + i) + ${name}_row(state, i, w);
        w[${name}_added_at + i - ${NAME}_INPUTS] = ${name}_clip(wanted, i) - wanted;
    }
    for (int i = 0; i < ${NAME}_INPUTS; ++i) {
        const ${real} plain = ${name}_constant(${name}_input0 + i) + ${name}_row(state, i, w);
        const ${real} wanted = first ? state->input[i] : plain + state->offset[i];
        applied[i] = ${name}_clip(wanted, i);
        w[${name}_offset_at + i] = first ? wanted - plain : state->offset[i];
        w[${name}_excess_at + i] = applied[i] - wanted;
    }

    const int finite = ${name}_advance(state, ${name}_next_row, w);
+    for (int i = ${name}_kept; finite && i < ${NAME}_ORDER; ++i) {
+        const ${index} *row = ${name}_first + ${name}_stop_row + i;
+        for (${index} k = ${NAME}_PLACE(row); k < ${NAME}_PLACE(row + 1); ++k)
+            if (${name}_term(state, k, w) * (state->internal[i] - w[i - ${name}_kept]) < 0)
+                state->internal[i] = w[i - ${name}_kept];
+    }
    if (finite)
        ${name}_keep(state, first ? ${name}_was_first_step : ${name}_was_step, applied, w);
    for (int i = 0; finite && i < ${NAME}_INPUTS; ++i) {
        const ${real} offset = ${name}_fade * w[${name}_offset_at + i];
        /* A subnormal offset would never reach 0, and is slow to compute with. */
        state->offset[i] = offset > -${REAL}_MIN && offset < ${REAL}_MIN ? 0 : offset;
    }
    for (int i = 0; i < ${NAME}_INPUTS; ++i)
        input[i] = state->input[i];
    return finite ? status : 1;
}

#endif
#endif
"""
