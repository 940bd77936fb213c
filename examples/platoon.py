"""Is a platoon string stable? The gain from each car's speed to its follower's, from a log alone.

A follower whose gain is above 1 passes a disturbance on larger than it got it. Every car ends up at its leader's speed,
so no gain is below 1. A log can therefore show that a car amplifies, or bound how much it may, but never that the gain
is exactly 1.

Give the path of an OpenACC log (Joint Research Centre; columns Time, Speed1, Speed2, ...) to check real cars instead.
"""

import argparse
import itertools

import control
import numpy as np
from scipy import signal

import cascadekit as ck
from cascadekit.plotting.gain import plot_gain

DT = 0.2
# Each follower's time gap in seconds. A short one makes cruise control amplify.
TIME_GAPS = [2.4, 0.8, 2.0]
# A follower counts as harmless if its gain is surely below this.
TOLERATED = 1.05


def follower(time_gap, lag=0.4, on_gap=0.2, on_speed=0.5):
    """Return the response of a car's speed to its leader's, under cruise control that keeps a time gap."""
    car = control.tf([on_speed, on_gap], [lag, 1, on_speed + on_gap * time_gap, on_gap])
    return control.sample_system(car, DT)


def simulated_log(cars, samples, seed=0):
    """Return a log in which the leader changes speed every few seconds. The followers' speeds are read to 2 cm/s."""
    rng = np.random.default_rng(seed)
    wishes = np.repeat(rng.uniform(-3, 3, samples // 25), 25)
    speeds = [signal.lfilter([0.15], [1, -0.85], wishes)]
    for car in cars:
        speeds.append(control.forced_response(car, inputs=speeds[-1]).outputs)
    read = {f"car{i}": 20 + v + 0.02 * rng.standard_normal(len(v)) for i, v in enumerate(speeds[1:], 2)}
    return ck.DataSet(20 + speeds[0], outputs=read, dt=DT, offset=True)


def gains(data, speeds):
    """Return the gain of each follower, given the names of all speeds from the leader's on."""
    followers = [ck.Subsystem(car, outputs=[speed]) for car, speed in zip(data.sizes, speeds[1:], strict=True)]
    platoon = ck.Interconnection.series(followers, inputs=speeds[:1])
    return [ck.signal_gain(platoon, data, source=ahead, target=behind) for ahead, behind in itertools.pairwise(speeds)]


def verdict(gain):
    if gain.lower > 1:
        return "amplifies"
    return f"amplifies by less than {TOLERATED - 1:.0%}" if gain.upper < TOLERATED else "the log cannot tell"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("log", nargs="?", help="an OpenACC file")
    parser.add_argument("--cars", type=int, default=8, help="how many cars that file has")
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the largest gain")
    options = parser.parse_args()
    if options.log:
        speeds = [f"Speed{i + 1}" for i in range(options.cars)]
        outputs = {f"car{i}": [speed] for i, speed in enumerate(speeds[1:], 2)}
        data = ck.DataSet.from_file(options.log, speeds[:1], outputs=outputs, time="Time")
        record = data.records[0]
        swings = [record.inputs.std(), *(speed.std() for speed in record.states.values())]
        remarks = [f" (its speed swung {b / a:.2f} times as far in this log)" for a, b in itertools.pairwise(swings)]
    else:
        cars = [follower(time_gap) for time_gap in TIME_GAPS]
        speeds, data = [f"v{i + 1}" for i in range(len(cars) + 1)], simulated_log(cars, 3000)
        remarks = [f" (true gain {abs(car(np.exp(1j * np.linspace(0, 1, 2000)))).max():.3f})" for car in cars]
    found = gains(data, speeds)
    for gain, remark in zip(found, remarks, strict=True):
        interval = f"{gain.estimate:.3f}, within {gain.lower:.3f} to {gain.upper:.3f}"
        print(f"{gain.source} -> {gain.target}: {interval}: {verdict(gain)}{remark}")
    if options.plot:
        plot_gain(max(found, key=lambda gain: gain.lower)).figure.savefig(options.plot, dpi=110)


if __name__ == "__main__":
    main()
