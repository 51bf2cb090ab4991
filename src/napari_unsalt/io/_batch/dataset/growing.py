"""The cameras of a folder that is still filling.

Each file is cleaned by itself, so no result depends on how fast the files come. A camera is learned
from the first files, which wait for it. Any that had to be cleaned before are then cleaned again.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from ...._base.threads import Tick
from ...._core.camera.cameras import MIN_PLANES, LearnedCamera, sample_size
from ...._run.learning import camera_in
from ...._run.source import Source
from ..darks import read_part
from ..options import Options
from ..plan import Job
from .dataset import Dataset, Key, Member, cameras_of, key_of, may_teach

_MAX_CAMERAS = 8  # of one kind of image; bounds the time of telling which one a file shows


@dataclass
class _Pool:
    """The files of one kind that show no camera so far, and the cameras of earlier ones."""

    wanted: int  # planes, to learn a camera for good
    files: dict[Path, tuple[Job, list[Member]]] = field(default_factory=dict)
    settled: dict[str, LearnedCamera] = field(default_factory=dict)  # by name
    provisional: dict[str, LearnedCamera] = field(default_factory=dict)  # from fewer planes
    tried: int = 0  # the planes that it had at the last attempt to learn those
    is_first: bool = True  # then its files wait; later ones may well have no defects at all

    @property
    def members(self) -> list[Member]:
        return [member for _, members in self.files.values() for member in members]

    @property
    def planes(self) -> int:
        return sum(len(m.layout.channels()) * m.layout.frame_count for m in self.members)


class GrowingDataset(Dataset):
    """Takes the jobs in the order of their arrival, and hands them back when they are due."""

    def __init__(self, options: Options, tick: Tick) -> None:
        super().__init__([], options, tick)
        self._pools: dict[Key, _Pool] = {}
        self._held: dict[Path, Job] = {}

    @property
    def held(self) -> int:
        """How many files wait for their camera."""
        return len(self._held)

    def add(self, job: Job) -> list[Job]:
        """Take a file that is new or has changed. Return the jobs that are due now."""
        self._held.pop(job.source, None)
        for pool in self._pools.values():
            pool.files.pop(job.source, None)
        due, must_wait = list[Job](), False
        for key, members in self._teachers_in(job).items():
            wanted = sample_size(math.prod(members[0].layout.plane_shape))
            pool = self._pools.setdefault(key, _Pool(wanted))
            if any(self._shows(member, pool.settled) for member in members):
                due.append(replace(job, taught_by=pool.wanted))
            elif len(pool.settled) < _MAX_CAMERAS:
                pool.files[job.source] = job, members
                if pool.planes >= pool.wanted:
                    due += self._settle(pool)
                must_wait |= pool.is_first
        if must_wait:
            self._held[job.source] = job
        due.append(replace(job, taught_by=0))
        return _once_each([each for each in due if each.source not in self._held])

    def release(self) -> list[Job]:
        """Learn what the files so far can teach, since no more are coming for now."""
        due = [replace(job, taught_by=0) for job in self._held.values()]
        self._held.clear()
        for pool in self._pools.values():
            if pool.planes >= max(2 * pool.tried, MIN_PLANES):
                due += self._learn(pool)
        return _once_each(due)

    def _teachers_in(self, job: Job) -> dict[Key, list[Member]]:
        teachers: dict[Key, list[Member]] = {}
        for member in self._members_of(job.source) if self._learns and not job.problem else ():
            if may_teach(member.image, self._options):
                teachers.setdefault(key_of(member.image, member.layout), []).append(member)
        return teachers

    def _shows(self, member: Member, cameras: dict[str, LearnedCamera]) -> bool:
        source = Source(member.layout, {"source": partial(read_part, member.image, member.layout)})
        for channel in member.layout.channels():
            self._tick(0)
            with suppress(Exception):  # its own job will say what is wrong with it
                if camera_in(source, channel, [*cameras.values()]) is not None:
                    return True
        return False

    def _learn(self, pool: _Pool) -> list[Job]:
        """Replace a pool's provisional cameras, and return the jobs that may gain by that."""
        pool.tried, pool.provisional = min(pool.planes, pool.wanted), {}
        for camera in cameras_of(pool.members, self._options, self._tick):
            taken = {name for key in self._pools for name in self._learned(key)}
            names = (f"learned {number}" for number in range(1, len(taken) + 2))
            pool.provisional[next(name for name in names if name not in taken)] = camera
        taught_by = pool.tried if pool.provisional else 0
        jobs = [job for job, _ in pool.files.values() if taught_by or job.source in self._held]
        return [replace(job, taught_by=taught_by) for job in jobs]

    def _settle(self, pool: _Pool) -> list[Job]:
        due = self._learn(pool)
        for path in pool.files:
            self._held.pop(path, None)
        pool.settled |= pool.provisional
        pool.files, pool.provisional, pool.tried, pool.is_first = {}, {}, 0, False
        return due

    def _keys(self) -> list[Key]:
        return list(self._pools)

    def _learned(self, key: Key) -> dict[str, LearnedCamera]:
        pool = self._pools.get(key)
        return pool.settled | pool.provisional if pool else {}


def _once_each(jobs: list[Job]) -> list[Job]:
    """Keep one job for each file: the one whose camera was learned from the most planes."""
    best: dict[Path, Job] = {}
    for job in jobs:
        best[job.source] = max(best.get(job.source, job), job, key=lambda j: j.taught_by or 0)
    return list(best.values())
