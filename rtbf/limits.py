"""Sizes beyond which input is refused before anything is allocated. All lie well above real use."""

MAX_SENSORS = 512
MAX_CHANNELS = 4096
MAX_BEAMS = 64
MAX_IQ_FRAME_SAMPLES = 1 << 22
MAX_AUDIO_FRAME_SAMPLES = 1 << 16
MAX_STATE_BYTES = 8 << 30
"""Covariances, frame buffers and sliding windows of one beamformer, together."""
MAX_MESSAGE_BYTES = 256 << 20
MAX_HEADER_BYTES = 64 << 10
MAX_TAG_NESTING = 64
MAX_TEXT_BYTES = 16 << 20
"""A configuration, geometry, calibration or metadata file."""
MAX_TAG_HEADER_BYTES = 1 << 20
"""All the GNU Radio tags of one message."""
MIN_FREQUENCY_HZ = 1e-3
MAX_FREQUENCY_HZ = 1e15
"""A sample rate or carrier."""
MAX_LENGTH = 1e9
"""A size, position or range, in metres or wavelengths."""
MAX_SUBBANDS = 4096
MAX_PLAYBACK_CHANNELS = 8
