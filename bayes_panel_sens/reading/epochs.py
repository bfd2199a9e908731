"""The day from which each program counts its dates, as a year, a month and a day."""

EPOCHS = {
    "Stata": (1960, 1, 1),
    "SAS": (1960, 1, 1),
    "SPSS": (1582, 10, 14),
    "R": (1970, 1, 1),
    "Excel": (1899, 12, 30),
}
#: Other days that stand for zero: in Excel's other counts, in databases and in .NET.
OTHER_EPOCHS = ((1899, 12, 31), (1900, 1, 1), (1904, 1, 1), (1, 1, 1))
