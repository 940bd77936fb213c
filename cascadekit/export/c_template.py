"""The text of the C file. `c_source` fills it in."""

# A line that starts with + is only for a controller with a state of its own.
SOURCE = """\
/*
${description}
 *
 * Call ${name}_reset once, and then ${name}_step once each sample. All signals are in absolute units.
 * With reference NULL, any tracked sensors are held at the operating point. An observer starts from the
 * first readings, as if the plant were at rest there.
 *
 * To take over from manual control with no bump, call ${name}_take_over in place of ${name}_reset, or at any
 * later time, with the sensors and the inputs that the plant has now. The next step returns those inputs,
 * within the limits. It returns 0, or 1 and changes nothing if a signal is NaN or infinite.
 *
 * ${name}_step returns 0. If a measurement or a reference is NaN or infinite, or the arithmetic overflows,
 * it returns 1, leaves the state as it was and repeats the last input; after a reset, that is the operating
 * point's, within the limits. The loop is then open: stop the plant safely if this goes on.
 *
 * This is C99 and C++11. Either include it in one source file, or compile it on its own. Other source files
 * get its declarations by defining ${NAME}_DECLARATIONS_ONLY before they include it.
 */
#ifndef ${NAME}_INCLUDED
#define ${NAME}_INCLUDED

#define ${NAME}_MEASURED ${measured}
#define ${NAME}_REFERENCES ${references}
#define ${NAME}_INPUTS ${inputs}
#define ${NAME}_ORDER ${order}
${sample_time}

typedef struct {
+    ${real} internal[${NAME}_ORDER]; /* the state of the observer and of the internal model */
    ${real} input[${NAME}_INPUTS]; /* the last input */
    ${real} offset[${NAME}_INPUTS]; /* what a takeover still adds to the input */
    int taking_over; /* whether the next step is the first after a takeover */
    int unstarted; /* whether an observer has still to start from the first readings */
} ${name}_state;

#ifdef __cplusplus
extern "C" {
#endif
void ${name}_reset(${name}_state *state);
int ${name}_take_over(${name}_state *state, const ${real} *measured, const ${real} *input);
int ${name}_step(${name}_state *state, const ${real} *measured, const ${real} *reference, ${real} *input);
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

/* Where each part starts in the vector w = [internal; measured; reference; offset; input - wanted], whose
 * signals are deviations from the operating point. */
enum {
    ${name}_measured_at = ${NAME}_ORDER,
    ${name}_reference_at = ${name}_measured_at + ${NAME}_MEASURED,
    ${name}_offset_at = ${name}_reference_at + ${NAME}_REFERENCES,
    ${name}_excess_at = ${name}_offset_at + ${NAME}_INPUTS,
    ${name}_length = ${name}_excess_at + ${NAME}_INPUTS
};

/* The law is one sparse matrix that acts on w. Its rows give the wanted inputs, then the next state, and then
 * the state at a takeover. Row i has the entries from first[i] up to first[i + 1]. Each constant has the digits
 * that read back exactly. */
${constants}

static ${real} ${name}_row(int row, const ${real} *w)
{
    ${real} sum = 0;
    for (${index} k = ${name}_first[row]; k < ${name}_first[row + 1]; ++k)
        sum += ${name}_value[k] * w[${name}_column[k]];
    return sum;
}

static int ${name}_finite(const ${real} *values, int count)
{
    for (int i = 0; i < count; ++i)
        if (!(values[i] >= -${REAL}_MAX && values[i] <= ${REAL}_MAX))
            return 0;
    return 1;
}

static ${real} ${name}_clip(${real} value, int i)
{
    return value < ${name}_lower[i] ? ${name}_lower[i] : value > ${name}_upper[i] ? ${name}_upper[i] : value;
}

/* Set the state from the rows that start at `row`. If w or the result is not finite, put it back and return 0. */
static int ${name}_advance(${name}_state *state, int row, const ${real} *w)
{
    int finite = ${name}_finite(w + ${name}_measured_at, ${name}_length - ${name}_measured_at);
+    for (int i = 0; i < ${NAME}_ORDER; ++i)
+        state->internal[i] = ${name}_row(row + i, w);
+    finite = finite && ${name}_finite(state->internal, ${NAME}_ORDER);
+    for (int i = 0; !finite && i < ${NAME}_ORDER; ++i)
+        state->internal[i] = w[i];
    (void)state;
    (void)row;
    return finite;
}

static void ${name}_gather(const ${name}_state *state, const ${real} *measured, ${real} *w)
{
+    for (int i = 0; i < ${NAME}_ORDER; ++i)
+        w[i] = state->internal[i];
    for (int i = 0; i < ${NAME}_MEASURED; ++i)
        w[${name}_measured_at + i] = measured[i] - ${name}_signal0[i];
    for (int i = ${name}_reference_at; i < ${name}_length; ++i)
        w[i] = 0;
    (void)state;
}

void ${name}_reset(${name}_state *state)
{
+    for (int i = 0; i < ${NAME}_ORDER; ++i)
+        state->internal[i] = 0;
    for (int i = 0; i < ${NAME}_INPUTS; ++i) {
        state->input[i] = ${name}_clip(${name}_input0[i], i);
        state->offset[i] = 0;
    }
    state->taking_over = 0;
    state->unstarted = ${observer};
}

int ${name}_take_over(${name}_state *state, const ${real} *measured, const ${real} *input)
{
    ${real} w[${name}_length];
    ${name}_gather(state, measured, w);
    for (int i = 0; i < ${NAME}_INPUTS; ++i)
        w[${name}_offset_at + i] = input[i] - ${name}_input0[i];
    if (!${name}_advance(state, ${NAME}_INPUTS + ${NAME}_ORDER, w))
        return 1;
    for (int i = 0; i < ${NAME}_INPUTS; ++i) {
        state->input[i] = ${name}_clip(input[i], i);
        state->offset[i] = 0;
    }
    state->taking_over = 1;
    state->unstarted = 0;
    return 0;
}

int ${name}_step(${name}_state *state, const ${real} *measured, const ${real} *reference, ${real} *input)
{
    ${real} w[${name}_length], applied[${NAME}_INPUTS];
    ${name}_gather(state, measured, w);
    if (state->unstarted && ${name}_advance(state, ${NAME}_INPUTS + ${NAME}_ORDER, w))
        ${name}_gather(state, measured, w);
    for (int i = ${NAME}_MEASURED; reference && i < ${NAME}_MEASURED + ${NAME}_REFERENCES; ++i)
        w[${name}_measured_at + i] = reference[i - ${NAME}_MEASURED] - ${name}_signal0[i];
    for (int i = 0; i < ${NAME}_INPUTS; ++i) {
        const ${real} plain = ${name}_input0[i] + ${name}_row(i, w);
        const ${real} wanted = state->taking_over ? state->input[i] : plain + state->offset[i];
        applied[i] = ${name}_clip(wanted, i);
        w[${name}_offset_at + i] = state->taking_over ? wanted - plain : state->offset[i];
        w[${name}_excess_at + i] = applied[i] - wanted;
    }

    const int finite = ${name}_advance(state, ${NAME}_INPUTS, w);
    for (int i = 0; finite && i < ${NAME}_INPUTS; ++i) {
        const ${real} offset = ${name}_fade * w[${name}_offset_at + i];
        /* A subnormal offset would never reach 0, and is slow to compute with. */
        state->offset[i] = offset > -${REAL}_MIN && offset < ${REAL}_MIN ? 0 : offset;
        state->input[i] = applied[i];
        state->taking_over = state->unstarted = 0;
    }
    for (int i = 0; i < ${NAME}_INPUTS; ++i)
        input[i] = state->input[i];
    return !finite;
}

#endif
#endif
"""
