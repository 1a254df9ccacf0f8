"""Ettus USRP radios through pyuhd, as source and as receiver."""
