"""What the pre-treatment periods show: event studies and backtests."""
