"""Takes from every microphone what can be predicted: the loudspeakers' echo, then late reverberation.

In each bin, recursive least squares predicts every microphone: first from 20 frames of each playback
channel, then from about 48 values of all microphones' frames that are 48 ms old or more. A frame counts by
the inverse of its residual power, so talk over the loudspeaker slows the learning. The memory is 32 s, and
the echo's stands still while the loudspeakers are silent. The playback is delayed so that its strongest path
falls exactly on a frame, which cancels 10 dB more. An echo is subtracted only while the input bears it out.
"""
