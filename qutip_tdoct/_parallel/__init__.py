"""Workers: the executors, and an ensemble spread over them."""
