"""The viewer's second process, which reads and analyses the logs."""
