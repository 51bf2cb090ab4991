"""Keeping the preview true to the view, the settings and the layer's pixels."""

from collections.abc import Callable
from concurrent.futures import Future

from napari.layers import Image
from napari.utils.events import Event

from .._access import shown_place
from .._cleaning import Cleaning
from .._engine import Follower
from .._job import Job
from .._preview import (
    fingerprint,
    is_one_frame,
    live_job,
    preview_job,
    remove_previews,
    visible_region,
)
from .._request import Request
from ._panel import LayerPanel, debounce


class LivePreview:
    """Previews the layer that `layer` gives, if any, by the request that `request` makes of it."""

    def __init__(
        self,
        panel: LayerPanel,
        layer: Callable[[], Image | None],
        request: Callable[[Image], Request],
    ) -> None:
        self._panel, self._layer, self._make_request = panel, layer, request
        self.job: Job | None = None
        self._request: Request | None = None  # it holds a copy of the mask, so it is kept
        self._cleaning: Cleaning | None = None  # and this holds the fitted models
        self._follower: Follower | None = None  # or this, once the layer's pixels have changed
        self._previewed: object = None  # the view
        self._pixels: object = None  # the `fingerprint` of the layer's pixels then
        self._is_behind = False  # whether the layer may have changed since
        self._pause = debounce(panel.native, 150, self._update)
        self._next_frame = debounce(panel.native, 0, self._follow)

    def on_view(self, event: Event | None = None) -> None:
        """Follow the view."""
        if self._layer() is not None and self._follower is None:
            self._pause.start()

    def on_layers(self, event: Event) -> None:
        """Follow the layer's pixels, whether they are replaced or changed in place."""
        if event.type in ("data", "set_data") and self._layer() in event.sources:
            self._is_behind = True
            self._next_frame.start()

    def cancel(self) -> None:
        """Give up the preview that is under way."""
        if self.job is not None:
            self.job.cancel()

    def restart(self) -> None:
        """Start anew, as the settings have changed."""
        self._previewed = self._request = self._cleaning = self._follower = None
        self.cancel()
        self._pause.start()

    def _follow(self) -> None:
        """Take the newest pixels, unless the last are still in hand. Any in between are skipped."""
        layer, request = self._layer(), self._request
        if layer is None or request is None or (self.job is not None and not self.job.done()):
            return
        self._is_behind = False
        if (pixels := fingerprint(layer)) == self._pixels:
            return
        is_alike = (layer.data.shape, layer.data.dtype) == (
            request.image.shape,
            request.image.dtype,
        )
        if is_alike and is_one_frame(layer, request):
            self._pixels, self._follower = pixels, self._follower or request.follower()
            self._start(live_job(self._panel.viewer, layer, request, self._follower))
        else:
            self._previewed = self._request = self._cleaning = self._follower = None
            self._update()

    def _update(self) -> None:
        layer, panel = self._layer(), self._panel
        remove_previews(panel.viewer, keep=layer)
        if layer is None or self._follower is not None:
            return
        try:
            if self._request is None:
                self._request, self._pixels = self._make_request(layer), fingerprint(layer)
            self._request = self._request.at(shown_place(panel.viewer, layer))
            region = visible_region(panel.viewer, layer, self._request)
        except (ValueError, TypeError) as error:
            self._previewed = None
            remove_previews(panel.viewer)
            panel.say(str(error))
            return
        if (view := (self._request.current_planes, region)) == self._previewed:
            return
        self.cancel()
        self._previewed, self._cleaning = view, self._cleaning or Cleaning(self._request)
        self._start(preview_job(panel.viewer, layer, self._request, self._cleaning, region))
        if not panel.busy:
            panel.say_working("previewing…")

    def _start(self, job: Job) -> None:
        self.job = job
        job.add_done_callback(self._after)
        job.start()

    def _after(self, job: Future[str]) -> None:
        if self._panel.is_gone:
            return
        if not (self._panel.busy or job.cancelled()):
            self._panel.say(str(job.exception() or job.result()))
        if self._is_behind:
            self._next_frame.start()
