"""The process on each device: it trains on the device's captures and posts only weights and scores."""
