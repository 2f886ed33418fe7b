"""What is to be done: job files, their scenarios, and the inputs they name."""
