"""Takes from every microphone what can be predicted: the loudspeakers' echo, then late reverberation."""
