"""The networks of the ML-EnCMF. Keras and TensorFlow are imported here only, and only on first use."""
