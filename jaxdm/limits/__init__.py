"""Upper limits on the cross section."""
