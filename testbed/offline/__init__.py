"""Analysis of logs and sample files. Nothing here loads a driver."""
