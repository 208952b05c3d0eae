"""The constants that a loop runs on. They are saved with it, so that no later release changes what it does.

A "spread" is a column's standard deviation in the log, and a "width" its range there. The "noise" is the standard
deviation of an output's innovations.
"""

from dataclasses import dataclass

LP_TOLERANCE = 1e-6  # ten times the solvers' own
ABSURD = 1e9  # spreads from the logged mean: no arithmetic on such a number means anything


@dataclass(frozen=True)
class Settings:
    ignored: tuple[str, ...] = ()  # the monitors that are switched off
    time_limit: float = 10.0  # seconds, for all of one step's LPs

    # Readings
    spike_noises: float = 10.0  # Laplace noise gets this far once in a million readings
    spike_spreads: float = 0.1  # a smaller jump does too little harm to be worth an alarm, however quiet the log was
    spike_over_log: float = 1.5  # times the log's largest innovation: a tail that the log has shown is no spike
    spike_over_recent: float = 3.0  # nor is one more large innovation, within a few steps of a true one
    recent_fade: float = 0.8
    lasting_jump: int = 3  # readings: two spikes in a row are rejected, and a true jump waits only two steps
    error_code_spreads: float = 6.0  # one value that repeats this far from the logged mean is a sensor's error code
    implausible_widths: float = 20.0  # beyond the log, for a measured disturbance or an applied input
    frozen_repeats: int = 3  # the fewest: a quantised sensor often repeats itself once or twice while it moves
    frozen_noises: float = 5.0  # standard errors by which the model says that a repeated reading should have moved
    frozen_resolutions: float = 3.0  # and steps of the sensor: one, at twice the gain, and one to spare
    frozen_patience: int = 25  # repeats, whatever the model says, of a sensor whose steps are far finer than its noise
    fine_resolution: float = 0.05  # of the noise
    approach_noises: float = 3.0  # a reading that sticks while it is on such a trend has met the end of its range

    # The estimate
    rest_steps: int = 3  # after a reset, in which the plant may still show that it was not at rest
    rest_noises: float = 5.0

    # Actuators
    follow_spreads: float = 0.1  # an applied input this near to ours has followed it
    follow_progress: float = 0.1  # so has one that went this share of the way, as a slow valve does
    stuck_steps: int = 3  # one or two misses may be an operator's nudge
    stuck_memory: int = 10  # steps of agreement that clear an actuator which has not been seen to move
    stuck_weight: float = 1e-3  # what is asked of a stuck actuator is the first to give way to a hard limit
    felt_share: float = 0.1  # of the strongest effect on an output: an input with less does not move it
    sound_means: float = 3.0  # in a horizon: how quickly the mean that an input goes back to follows it
    hard_tolerance: float = 1e-10  # of a hard limit's size: round-off

    # Oscillation
    swing_noises: float = 4.0  # Gaussian noise gets this far once in 15,000 readings
    swing_spreads: float = 0.25  # and some input has to move this far with it, or the loop is not the cause
    swings: int = 6  # three whole cycles: the answer to one load or one new set point dies out sooner
    turns: int = 4

    # Drift: running means over about 40 steps, which one load step does not fill
    drift_rate: float = 0.025
    drift_cap: float = 9.0  # on a squared innovation, in noises, so that a few large ones do not count for many
    drift_on: float = 2.5  # that mean is 1 +- 0.2 for as long as nothing changes
    drift_off: float = 1.75
    bias_rate: float = 0.01  # the same for their sign: it takes 100 steps on one side
    bias_cap: float = 2.0
    bias_on: float = 1.3
    move_doubt: float = 0.2  # of a predicted move, which no linear model gets exactly right

    # An output that stays off its set point
    off_noises: float = 4.0  # nearer than this and than `off_spreads`, it has arrived
    off_spreads: float = 0.1
    strain_horizons: int = 2  # with an input at its end and no headway, before that is reported
    headway: float = 0.25  # of the error
    still_noises: float = 10.0  # a reading that stays in so narrow a band has not answered
    no_effect: float = 0.8  # of what an input's whole range can do: a larger shortfall is no load
    still_shortfall: float = 0.15  # the same, for a reading that has not moved at all
    settling_horizons: int = 10  # after which an input has had its lasting effect
    far_widths: float = 2.0  # beyond the log: an input with no stated end counts as at one there
    outside_widths: float = 0.5  # beyond the log, the set point and the limits

    # A step's LPs
    rounds: int = 4  # at most; one is usual
    headroom: float = 1.2  # on the last plan's term for the model's error, which spares most steps a second LP
    fade: float = 0.75  # a step, at most. A term that fell at once would kick the input, and so rise again
    overshoot: float = 1.5  # a bound falls by less than its back-off grows
    least_move_hold: float = 0.25  # of the horizon. Without it, a plan counts on undoing such a move at once
    most_branches: int = 200  # LPs in the search for levels; one such input takes three, and five take a few dozen
