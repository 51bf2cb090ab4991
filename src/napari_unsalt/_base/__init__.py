"""What every layer above shares: settings, axes, checks, findings, scales, tiles, threads."""
