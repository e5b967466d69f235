"""Which records of options each command takes."""

from bignet.options.adjusting import Control, Options, Partitioning, Workers
from bignet.options.cleaning import Cleaning
from bignet.options.declaration import Command
from bignet.options.preparing import Preparing, Publishing, Selecting
from bignet.options.reading import Reading
from bignet.options.updating import Changes, Extent

READ = Command(Reading)
ADJUST = Command(Control, Options, Cleaning, Partitioning, Workers, Reading, Preparing, Selecting, Publishing)
UPDATE = Command(Changes, Extent, Cleaning, Workers, Reading, Preparing, Selecting, Publishing)
WHAT_IF = Command(Changes, Workers, Reading, Preparing, Selecting)

# One file may serve a whole job, so it may hold the options of any command.
IN_FILE = {**UPDATE.options, **ADJUST.options}
