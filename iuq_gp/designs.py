from designs import *  # noqa: F403 - in the wheel, that folder takes this file's place
