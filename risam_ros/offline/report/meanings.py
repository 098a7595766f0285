"""What each warning's tag means, in a sentence. The report must stand without docs/warnings.md, which says more."""

MEANINGS = {
    "bad-message": "A message was dropped for the flaw that is named. If this recurs, mend the front end.",
    "loop-refused": "A loop or fix could not be used. Check that it has the odometry's clock, and its mount on TF.",
    "limit": "Loops were refused because too many were waiting. Check their stamps or keys.",
    "covariance": "A covariance was not usable, so a noise was assumed. For odometry that is normal.",
    "stamp": "Odometry with a late, repeated or far future stamp was left out, or the clock was set back.",
    "doubtful-step": "One odometry step stood out. It was kept with a large noise, so that a loop can undo it.",
    "doubt": "The map may be wrong. Look at the loops that are named, and override any whose verdict is wrong.",
    "note": "A fact about the input, and no reason to distrust the map.",
    "slip": "Loops showed that some odometry was wrong. If nothing happened there, two places look alike.",
    "steady-error": "The robot makes the same mistake all the time. The map allows for it, but mend it on the robot.",
    "new-segment": "The odometry broke. What follows is placed only by loops, GNSS or an initial pose.",
    "new-map": "Time went back, so a new map began. This report shows the last one.",
    "initial-pose": "An initial pose was ignored, or the loops disagree with it.",
    "frame": "Something was assumed about a frame, or TF lacks a sensor's mount.",
    "gnss": "The fixes are worse than they claim, disagree with the map, or cannot place it yet.",
    "tag": "A printed tag was moved, is there twice, or could not be used.",
    "two-sources": "The odometry comes from two sources at once. Keep one of them.",
    "scan": "Scans could not be matched, or disagree with the odometry. Check the scanner's mount and its stamps.",
    "lost": "The scans stopped fitting the saved map, or fitted another place better.",
    "tf": "A transform is not published as tf2 needs it.",
}
