"""Keeping the preview true to the view and the settings."""

from collections.abc import Callable
from concurrent.futures import Future

from napari.layers import Image
from napari.utils.events import Event

from .._access import shown_place
from .._cleaning import Cleaning
from .._job import Job
from .._preview import preview_job, remove_previews, visible_region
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
        self._previewed: object = None
        self._pause = debounce(panel.native, 150, self._update)

    def on_view(self, event: Event | None = None) -> None:
        """Follow the view."""
        if self._layer() is not None:
            self._pause.start()

    def cancel(self) -> None:
        """Give up the preview that is under way."""
        if self.job is not None:
            self.job.cancel()

    def restart(self) -> None:
        """Start anew, as the settings have changed."""
        self._previewed = self._request = self._cleaning = None
        self.cancel()
        self._pause.start()

    def _update(self) -> None:
        layer, panel = self._layer(), self._panel
        remove_previews(panel.viewer, keep=layer)
        if layer is None:
            return
        try:
            self._request = (self._request or self._make_request(layer)).at(
                shown_place(panel.viewer, layer)
            )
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
        self.job = preview_job(panel.viewer, layer, self._request, self._cleaning, region)
        self.job.add_done_callback(self._after)
        self.job.start()
        if not panel.busy:
            panel.say_working("previewing…")

    def _after(self, job: Future[str]) -> None:
        if not (self._panel.is_gone or self._panel.busy or job.cancelled()):
            self._panel.say(str(job.exception() or job.result()))
