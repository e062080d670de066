"""Where a mosaic lies on the imagery, if there is no doubt of it.

A wrong match is far worse than none. So the best place must stand well above every other, which
fields, forest, water, a lone road and repeating streets do not give.
"""

import cmath
import math
from collections import deque
from dataclasses import dataclass

import cv2
import numpy as np

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.mapping.imagery import mosaic
from vslam_observer_ros.mapping.imagery.edges import Edges, peak, scores, scores_by_spectrum, vertex
from vslam_observer_ros.mapping.imagery.pictures import Collage
from vslam_observer_ros.mapping.imagery.sources import Imagery

_PIXELS_A_HEIGHT = 85.0
COARSEST = 2.0 / _PIXELS_A_HEIGHT  # heights a pixel; beyond that a view holds too few
_LEAST_REACH, _MOST_REACH = 48, 300  # pixels that are searched on each side
_PEAK = 6  # pixels about the best place, within which no other counts
_DISTINCT, _SIGNIFICANT = 1.4, 5.5  # the best score: over the next, and over their deviation
_BEYOND_CHANCE = 8.0  # the correlation times the root of the pixels that overlap
_STEP = 0.02  # of the turn and of the scale's logarithm, while climbing to the best
_CLIMBS, _CLIMB_REACH = 4, 7  # steps, and pixels that each may move the place
_COARSE_STEP = 0.11  # likewise, in a coarse look
_LEAST_SIDE, _COARSE_SIDE = 20, 64  # pixels of that look's template
_COARSE_REACH, _SNAP, _WIDEST = 110, 12, 600  # pixels: of a window, between two, and of them all
_LEADS = 5
_SPARE = 64  # pixels that are read beyond what is needed, for the next searches


@dataclass
class Guess:
    """Where the mosaic's centre is in ``map``, and the turn and scale from ``odom``."""

    place: complex
    factor: complex
    score: float = 0.0


@dataclass
class Question:
    """A mosaic, and how far from a guess it may be."""

    mosaic: Edges
    origin: Array
    guess: Guess
    lever: complex  # in ``odom``, from the point about which another factor swings that guess
    reach: float  # metres
    turn: float  # radians, either way
    scales: tuple[float, float]  # logarithms: the least and the most
    refines: bool = True  # whether the turn and the scale are wanted, which takes far longer

    def place(self, factor: complex) -> complex:
        """The guess for another factor."""
        return self.guess.place + (factor - self.guess.factor) * self.lever

    @property
    def hypotheses(self) -> list[list[complex]]:
        """The factors to try, by their scale."""
        turns = math.floor(min(self.turn, math.pi) / _COARSE_STEP + 0.5)
        low, high = (round(scale / _COARSE_STEP) for scale in self.scales)
        return [
            [
                self.guess.factor * cmath.exp(_COARSE_STEP * complex(scale, turn))
                for turn in range(-turns, turns + 1)
            ]
            for scale in range(low, high + 1)
        ]


def resolution_for(height: float, finest: float) -> float:
    """Metres a pixel, in steps, so that what has been read serves for a while."""
    return 2.0 ** (round(2.0 * math.log2(max(height / _PIXELS_A_HEIGHT, finest))) / 2.0)


class Search:
    """Its work depends on the question, and not on the size of the imagery."""

    def __init__(self, imagery: Imagery | Collage) -> None:
        self._imagery, self.finest = imagery, imagery.resolution
        self._read: deque[tuple[Array, Edges]] = deque(maxlen=2)
        self.covered = False  # whether there was any imagery where it last looked

    def answer(self, question: Question) -> Guess | None:
        """The mosaic's place."""
        hypotheses = question.hypotheses
        in_one_look = question.reach < _MOST_REACH * self._resolution(question, hypotheses[0][0])
        if in_one_look and sum(map(len, hypotheses)) == 1:
            guess = Guess(question.place(hypotheses[0][0]), hypotheses[0][0])
            best = self._verified(question, guess, question.reach)
            return self._climbed(question, best) if best and question.refines else best
        leads = sorted(self._leads(question, hypotheses), key=lambda lead: -lead.score)
        distinct: list[Guess] = []
        for lead in leads:
            if len(distinct) < _LEADS and not any(_alike(question, lead, o) for o in distinct):
                distinct.append(lead)
        climbed = sorted(
            (self._climbed(question, lead) for lead in distinct), key=lambda g: -g.score
        )
        rivals = [guess.score for guess in climbed if not _alike(question, guess, climbed[0])]
        if not climbed or climbed[0].score < _DISTINCT * max(rivals, default=0.0):
            return None
        return self._verified(question, climbed[0], question.reach)

    def _resolution(self, question: Question, factor: complex) -> float:
        height = abs(factor) * question.mosaic.resolution * _PIXELS_A_HEIGHT
        return resolution_for(height, self.finest)

    def _ground(self, origin: Array, centre: complex, side: int, resolution: float) -> Edges:
        for at, edges in self._read:
            offset = (centre - edges.centre) / resolution
            inside = 2 * max(abs(offset.real), abs(offset.imag)) + side <= len(edges.image)
            if inside and edges.resolution == resolution and (at == origin).all():
                return edges.around(centre, side)
        whole = side + 2 * _SPARE
        corner = centre - 0.5 * (whole - 1) * resolution * (1 + 1j)
        edges = Edges.of(
            self._imagery.window(origin, corner, whole, resolution), centre, resolution
        )
        self._read.append((origin, edges))
        return edges.around(centre, side)

    def _scored(
        self, question: Question, guess: Guess, reach: int, at: float
    ) -> tuple[Guess, Array]:
        """The best place within so many pixels, ``at`` a resolution; and the score of each."""
        template = question.mosaic.drawn(guess.factor, question.mosaic.centre, mosaic.SIDE, at)
        ground = self._ground(question.origin, guess.place, mosaic.SIDE + 2 * reach, at)
        surface = scores(ground.image, template)
        self.covered = bool(ground.image.any())
        offset, score = peak(surface)
        return Guess(ground.centre + at * offset, guess.factor, score), surface

    def _verified(self, question: Question, guess: Guess, reach: float) -> Guess | None:
        at = self._resolution(question, guess.factor)
        pixels = min(max(round(reach / at), _LEAST_REACH), _MOST_REACH)
        best, surface = self._scored(question, guess, pixels, at)
        x, y = _erase_peak(surface)
        at_the_rim = min(x, y, len(surface) - 1 - max(x, y)) < 2
        needed = max(_DISTINCT * surface.max(), _SIGNIFICANT * surface.std(), 1e-3)
        if best.score <= needed or at_the_rim:
            return None
        # Where the picture ends, a place has few rivals, and a sliver may fit by chance.
        template = question.mosaic.drawn(best.factor, question.mosaic.centre, mosaic.SIDE, at)
        ground = self._ground(question.origin, best.place, mosaic.SIDE, at).image
        shared = (template[..., 0] != 0) & (ground[..., 0] != 0)
        a, b = template[shared], ground[shared]
        chance = np.linalg.norm(a) * np.linalg.norm(b) / math.sqrt(max(len(a), 1))
        return best if best.score * cv2.norm(template) > _BEYOND_CHANCE * chance else None

    def _climbed(self, question: Question, guess: Guess) -> Guess:
        """With the turn and the scale that fit best."""
        at = self._resolution(question, guess.factor)

        def tried(base: Guess, step: complex) -> Guess:
            moved = Guess(base.place, base.factor * cmath.exp(step))
            return self._scored(question, moved, _CLIMB_REACH, at)[0]

        best = tried(guess, 0.0)
        for _ in range(_CLIMBS):
            step = 0j
            for axis in (_STEP, 1j * _STEP):
                less, more = (tried(best, sign * axis).score for sign in (-1, 1))
                step += axis * vertex(less, best.score, more, 1.5)
            if (moved := tried(best, step)).score < best.score:
                break
            best = moved
            if abs(step) < 0.7 * _STEP:
                break
        return best

    def _leads(self, question: Question, hypotheses: list[list[complex]]) -> list[Guess]:
        """The two best places for each turn and scale, by a coarse look. Ground may repeat."""
        leads, source, self.covered = [], question.mosaic, False
        for factors in hypotheses:
            width = abs(factors[0]) * source.resolution * mosaic.SIDE
            at = resolution_for(0.0, max(width / _COARSE_SIDE, question.reach / _COARSE_REACH))
            places = [question.place(factor) for factor in factors]
            spread = max(abs(place - np.mean(places)) for place in places)
            size = round(width / at)
            side = cv2.getOptimalDFTSize(size + 2 * round(question.reach / at + _SNAP))
            whole = min(side + 2 * round(spread / at), _WIDEST)
            fine = self._ground(question.origin, complex(np.mean(places)), 2 * whole, at / 2)
            ground = Edges(
                cv2.resize(fine.image, (whole, whole), interpolation=cv2.INTER_AREA),
                fine.centre,
                at,
            )
            if size < _LEAST_SIDE or not ground.image.any():
                continue
            self.covered, spectra = True, {}
            small = Edges(source.drawn(abs(factors[0]), source.centre, size, at), source.centre, at)
            for factor, place in zip(factors, places, strict=True):
                cell = complex(np.round((place - ground.centre) / (_SNAP * at)))
                if cell not in spectra:  # near places share a window, and so its transform
                    window = ground.around(ground.centre + cell * _SNAP * at, side)
                    spectra[cell] = window.centre, cv2.dft(window.image)
                centre, spectrum = spectra[cell]
                template = small.drawn(factor / abs(factor), small.centre, size, at)
                surface = scores_by_spectrum(spectrum, template)
                for _ in range(2):
                    offset, score = peak(surface)
                    leads.append(Guess(centre + at * offset, factor, score))
                    _erase_peak(surface)
        return leads


def _erase_peak(surface: Array) -> tuple[int, int]:
    """Leaves the other places to be compared. Returns its column and row."""
    x, y = cv2.minMaxLoc(surface)[3]
    surface[max(y - _PEAK, 0) : y + _PEAK + 1, max(x - _PEAK, 0) : x + _PEAK + 1] = 0.0
    return x, y


def _alike(question: Question, a: Guess, b: Guess) -> bool:
    near = abs(a.place - b.place) < 2 * _PEAK * abs(a.factor) * question.mosaic.resolution
    return near and bool(abs(np.log(a.factor / b.factor)) < 3.0 * _COARSE_STEP)
