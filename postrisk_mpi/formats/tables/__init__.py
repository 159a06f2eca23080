"""Tables of observations and measurements, as agencies, loggers and spreadsheets write them."""
