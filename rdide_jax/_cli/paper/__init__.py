"""The paper's comparison of RDIDE with nine rivals, run again."""
