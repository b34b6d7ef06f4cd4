"""Agents for separate goals, combined into one for the mixed goal (Todorov, 2009, Eq. 20)."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from zdeep.agent import Agent
from zdeep.build import build_head
from zdeep.config import TrainConfig
from zdeep.core.errors import InputError
from zdeep.envs.base import Env
from zdeep.envs.maze import Maze
from zdeep.infer.grade import find_oracle
from zdeep.record.examiner import Examiner
from zdeep.record.folder import FORMAT, strict
