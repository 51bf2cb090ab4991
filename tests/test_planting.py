import numpy as np
import pytest

from napari_unsalt import InputError
from napari_unsalt._api.planting import HEIGHTS, detection_limit


def test_higher_defects_and_more_sensitivity_find_more():
    limit = detection_limit(np.random.default_rng(0).poisson(400, (400, 400)), lambda _: None)
    assert limit.sigma == pytest.approx(20, rel=0.1)
    assert (limit.found[:, HEIGHTS.index(20) :] > 0.95).all()
    assert limit.found[0, 0, 0] < limit.found[0, 0, -1] < 0.9
    assert limit.others[0] <= limit.others[-1] < 0.01


def test_a_height_that_would_be_clipped_is_not_counted():
    image = np.random.default_rng(0).normal(150, 8, (128, 128)).astype(np.uint8)
    found = detection_limit(image, lambda _: None).found
    assert np.isnan(found[0, :, 0]).tolist() == [height * 8 > 105 for height in HEIGHTS]
    with pytest.raises(InputError, match="larger image"):
        detection_limit(image[:20], lambda _: None)
