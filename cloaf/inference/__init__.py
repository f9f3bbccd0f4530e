"""From photos and videos to bodies: finding people, fitting, tracking and pseudo-labels."""
