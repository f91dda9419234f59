"""The functions of the CEC 2017 and CEC 2022 competitions."""
