"""What one solve of the linearised model tells: error bars, and the labels that the other frames contradict."""
