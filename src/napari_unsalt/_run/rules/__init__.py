"""What each step needs.

    source, marks -> survey -> sample -> own -> kinds -> mask, count
                                      -> channels, slices -> filler -> denoised
    kinds, denoised -> changes
    mask -> resurvey -> settled -> error
                                -> splitter -> cartoon -> texture

Once for all the frames of a channel:

    survey -> pooled -> each sample
    sample -> hits -> each kinds
    sample -> reference -> each filler
    source -> average -> standing -> persistent -> each kinds
"""

from . import detection, frames, outputs  # noqa: F401
