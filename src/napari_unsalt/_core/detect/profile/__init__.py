"""What kind of plane this is: its noise, its mosaic, its no-data areas, and whether it is drawn."""
