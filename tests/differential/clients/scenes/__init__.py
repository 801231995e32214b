"""What the actors do, and how each part of it is judged."""

from tests.differential.clients.scenes.folders import Folders
from tests.differential.clients.scenes.labels import Labels
from tests.differential.clients.scenes.ledgers import Ledgers
from tests.differential.clients.scenes.links import Links
from tests.differential.clients.scenes.logs import Logs
from tests.differential.clients.scenes.pages import Pages
from tests.differential.clients.scenes.saves import Saves
from tests.differential.clients.scenes.slots import Slots

SCENES = {each.name: each for each in (Saves, Links, Folders, Slots, Logs, Ledgers, Pages, Labels)}
