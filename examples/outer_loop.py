"""Put a tuned cascade into a larger python-control model, and check the feedback around it by small gain.

A pump fills two tanks in series, and `tune` controls the lower level from a log. The tanks are part of a larger
process, which feeds that level back in two ways:

    level --> return pipe --> into the lower tank, through a flow meter
    level --> buffer tank --> supervisor --> added to the level's set-point

To the tanks the returned flow is a measured disturbance, which the controller feeds forward. The two paths have models,
but the tanks have only the log. `signal_gain` bounds the gains of the controlled tanks from the log, and `small_gain`
tests the whole. The true tanks serve only to make the log and to confirm the verdict.
"""

import control
import networkx as nx
import numpy as np

import cascadekit as ck

DT = 2.0
LIMITS = (-4.0, 4.0)
# The supervisor lowers the set-point by so much for each unit that the buffer rises: a mild one, and a harsh one.
SUPERVISOR_GAINS = (0.4, 4.0)


def true_tanks():
    """Return the rig. The pump has dead time and a lag, and its flow is not logged."""
    lower = control.ss(-1 / 40, [[1 / 40, 1 / 40]], 1, 0, inputs=["h1", "returned"])
    parts = [
        ck.Subsystem.from_system(control.tf(3, [5, 1]), name="pipe", outputs=["flow"], delay=6.0),
        ck.Subsystem.from_system(control.tf(1, [30, 1]), name="upper", outputs=["h1"]),
        ck.Subsystem.from_system(lower, name="lower", outputs=["h2"]),
    ]
    return ck.Interconnection.series(parts, inputs=["pump"], disturbances=["returned"], dt=DT)


def experiment(rig):
    """Return 20 minutes of the pump, the returned flow and the two levels, with sensor noise."""
    pump, returned = ck.excitation(rig, 600, (-2, 2), hold=10), ck.excitation(rig, 600, hold=40, seed=1)
    states = rig.simulate(pump, disturbances=returned, measurement_noise=0.08, seed=0).records[0].states
    return ck.DataSet(pump, outputs={name: states[name] for name in ("upper", "lower")}, disturbances=returned, dt=DT)


def outer_paths(supervisor_gain):
    """Return the return pipe, and the buffer tank with its supervisor."""
    pipe = control.sample_system(control.tf(0.1, [20, 1]), DT)
    supervisor = control.sample_system(control.tf(-supervisor_gain, [25, 1]), DT)
    return control.ss(pipe, inputs="h2", outputs="returned"), control.ss(supervisor, inputs="h2", outputs="trim")


def whole_process(rig, design, paths):
    """Return the true tanks, the controller with its limits, and the outer paths, as one python-control system."""
    setpoint = control.summing_junction(["demand", "trim"], "h2_ref", dt=DT)
    parts = [rig.to_statespace(), design.absolute_controller, *paths, setpoint]
    return control.interconnect(parts, inputs="demand", outputs="h2", ignore_outputs=["flow"])


def main():
    rig = true_tanks()
    data = experiment(rig)
    stages = [ck.Subsystem("upper", outputs=["h1"]), ck.Subsystem("lower", outputs=["h2"])]
    plant = ck.Interconnection.series(stages, inputs=["pump"], disturbances=["returned"], sampled=True)
    design = ck.tune(plant, data, limits=LIMITS)

    inner = nx.DiGraph()
    true_loop = design.closed_loop(rig.to_statespace())
    for source in "h2_ref", "returned":
        gain = ck.signal_gain(design, data, source=source, target="h2")
        inner.add_edge(source, "h2", gain=gain)
        truth = ck.hinf_norm(true_loop["h2", source])
        print(f"Gain from {source} to h2: {gain.lower:.3f} to {gain.upper:.3f} from the log, and truly {truth:.3f}")

    for supervisor_gain in SUPERVISOR_GAINS:
        pipe, supervisor = paths = outer_paths(supervisor_gain)
        graph = inner.copy()
        graph.add_edge("h2", "returned", gain=pipe)
        graph.add_edge("h2", "h2_ref", gain=supervisor)
        verdict = ck.small_gain(graph)

        level = control.input_output_response(whole_process(rig, design, paths), DT * np.arange(400), 1.0).outputs
        swing = np.ptp(level[-100:])
        print(f"\nWith a supervisor of gain {supervisor_gain}:\n{verdict}")
        print(f"After a unit step in demand, the true level swings by {swing:.2g} over the last 200 s of 800.")
        if verdict.holds and not swing < 1e-3:
            raise SystemExit("The small-gain test passed a process that does not settle.")


if __name__ == "__main__":
    main()
