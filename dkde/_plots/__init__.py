"""Drawing one density with Matplotlib, on Axes that may hold others."""
