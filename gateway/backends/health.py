"""Whether an engine may be sent work. It tells busy from dead, and never touches its jobs."""

import math

_FIRST_PAUSE_S = 0.25
_LONGEST_BUSY_PAUSE_S = 1.0
_LONGEST_FAULT_PAUSE_S = 4.0
_FAULTS_BEFORE_PAUSE = 3
_TIMEOUTS_BEFORE_DOWN = 2
_TIMEOUTS_BEFORE_STUCK = 4
_NOT_PROBED = "not probed yet"


class Liveness:
    """Whether an address answers its probes."""

    def __init__(self) -> None:
        self.problem: str | None = _NOT_PROBED  # None while it is up.
        self._timeouts = 0

    @property
    def known(self) -> bool:
        return self.problem != _NOT_PROBED

    @property
    def mute(self) -> bool:
        """It takes connections, and has long sent nothing on any of them."""
        return self._timeouts >= _TIMEOUTS_BEFORE_STUCK

    def probed(self, problem: str | None) -> None:
        self.problem, self._timeouts = problem, 0

    def timed_out(self, showed_life: bool, hint: str = "") -> None:
        self._timeouts = 0 if showed_life else self._timeouts + 1
        if self._timeouts >= _TIMEOUTS_BEFORE_DOWN or self.problem:
            self.problem = f"it does not answer{hint}"


class Health:
    """How an engine deals with requests."""

    def __init__(self, liveness: Liveness) -> None:
        self.paused_until_s = -math.inf
        self.asleep = False  # It answers probes and takes requests, and runs none.
        self.stalled = False  # Likewise, though it does not say so.
        self.failing = False  # Its last attempt failed, through whoever's fault.
        self._liveness = liveness
        self._refusals = 0
        self._faults = 0

    @property
    def problem(self) -> str | None:
        if self._liveness.problem or not (self.asleep or self.stalled):
            return self._liveness.problem
        return "it is asleep or paused" if self.asleep else "it answers probes, and runs nothing"

    @property
    def stuck(self) -> bool:
        """What it has been sent will not be answered."""
        return self.asleep or self.stalled or self._liveness.mute

    def answered(self) -> None:
        """It began an answer that is no refusal."""
        self._refusals = 0

    def concluded(self) -> None:
        """It saw an answer through. A client's mistake, too, says that the engine works."""
        self._faults, self.failing = 0, False

    def was_busy(self, now_s: float) -> None:
        if now_s >= self.paused_until_s:  # Refusals of one batch count once.
            self._refusals += 1
            self._pause(now_s, self._refusals - 1, _LONGEST_BUSY_PAUSE_S)

    def failed(self, now_s: float, has_stand_in: bool) -> None:
        """One request may crash any engine, so a model's last open engine is never paused."""
        self._faults += 1
        if has_stand_in and self._faults >= _FAULTS_BEFORE_PAUSE:
            self._pause(now_s, self._faults - _FAULTS_BEFORE_PAUSE, _LONGEST_FAULT_PAUSE_S)

    def _pause(self, now_s: float, doublings: int, longest_s: float) -> None:
        self.paused_until_s = now_s + min(_FIRST_PAUSE_S * 2 ** min(doublings, 8), longest_s)
