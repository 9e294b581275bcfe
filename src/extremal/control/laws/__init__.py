"""The maximum principle at each time: the control that costs least, given the rate charged for it."""
