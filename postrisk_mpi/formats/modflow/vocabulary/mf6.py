"""The words of MODFLOW 6, up to version 6.8.1: the names of blocks, and the keywords within them.

A model or package that is harmless or reported as a whole has no table of its own. None of its inputs can be
uncertain, and the twin reads none of its options.
"""

from postrisk_mpi.formats.modflow.vocabulary.base import KEEPS_FLOWS, LEFT_OUT, Words, left_out

_NO_DRYING = "is left out, since cells do not go dry"

_COMMON = Words(
    understood="OPTIONS DIMENSIONS GRIDDATA PERIOD SAVE_FLOWS",
    harmless="PRINT_INPUT PRINT_FLOWS OBS6 EXPORT_ARRAY_ASCII EXPORT_ARRAY_NETCDF",
)
_NAME_FILE = Words(
    understood="PACKAGES LIST NETCDF DIS6 DISV6 DISU6 IC6 OC6",
    harmless="NETCDF_MESH2D NETCDF_STRUCTURED",
)
_GRID = Words(
    understood="LENGTH_UNITS NOGRB GRB6 CRS XORIGIN YORIGIN ANGROT NLAY NROW NCOL NCPL NODES NJA DELR DELC "
    "TOP BOTM BOT AREA IDOMAIN CONNECTIONDATA IAC JA IHC CL12 HWVA ANGLDEGX VERTICES CELL2D",
    harmless="NVERT NCF6 VERTICAL_OFFSET_TOLERANCE",
)
_LIST = Words(
    understood="AUXILIARY AUX AUXMULTNAME BOUNDNAMES TS6 MAXBOUND",
    harmless="MOVER",  # it lets MVR6 take water, and that is reported
)
_GRID_LIST = _LIST | Words(understood="READARRAYGRID")
_AREAL_LIST = _LIST | Words(
    understood="READASARRAYS",
    reported={"FIXED_CELL": _NO_DRYING, "TAS6": f"gives an array time series, so the package {KEEPS_FLOWS}"},
)
_EXCHANGE = Words(
    understood="EXCHANGEDATA AUXILIARY AUX",
    harmless="NEXG BOUNDNAMES DEV_INTERFACEMODEL_ON",
)
_XT3D = {"XT3D": "is left out: the flow between two cells depends on their heads alone"}
_DEWATERED = {"DEWATERED": "is left out: the vertical conductance stays when the cell below is dewatered"}
_MOVER = {"MVR6": "only passes fixed shares from reach to reach"}

SIMULATION = _COMMON | Words(
    understood="CONTINUE TIMING TDIS6 MODELS GWF6 GWT6 EXCHANGES GWF6-GWF6 GWF6-GWT6 GWT6-GWT6 SOLUTIONGROUP",
    # Heat and particles act on the flow only through BUY6 or VSC6. Every run is checked for convergence.
    harmless="NOCHECK MEMORY_PRINT_OPTION PROFILE_OPTION MAXERRORS HPC6 MXITER IMS6 EMS6 PTS6 "
    "GWE6 GWE6-GWE6 GWF6-GWE6 PRT6 GWF6-PRT6",
    reported=left_out("CHF6 OLF6 CHF6-GWF6 OLF6-GWF6"),
)

# By the type with which a name file lists the file.
_FILES = {
    "TDIS6": Words(
        understood="TIME_UNITS START_DATE_TIME NPER PERIODDATA",
        reported={"ATS6": "is left out: the time steps are those of PERIODDATA"},
    ),
    "GWF6": _NAME_FILE
    | Words(
        understood="NEWTON NPF6 STO6 HFB6 CHD6 WEL6 DRN6 RIV6 GHB6 RCH6 EVT6 SFR6",
        reported={
            "LAK6": "keeps the stages that it has in a run of the model as it stands",
            **dict.fromkeys(("MAW6", "UZF6", "API6"), KEEPS_FLOWS),
            **_MOVER,
            **left_out("GNC6 BUY6 VSC6 CSUB6"),
        },
    ),
    "GWT6": _NAME_FILE
    | Words(
        understood="ADV6 DSP6 MST6 SSM6 CNC6 SRC6 FMI6",
        harmless="DEPENDENT_VARIABLE_SCALING",
        reported=left_out("IST6 SFT6 LKT6 MWT6 UZT6 MVT6 API6"),
    ),
    "GWF6-GWF6": _EXCHANGE
    | Words(
        understood="CELL_AVERAGING VARIABLECV NEWTON",
        reported={**_XT3D, **_DEWATERED, **_MOVER, "GNC6": LEFT_OUT},
    ),
    "GWT6-GWT6": _EXCHANGE
    | Words(
        harmless="GWFMODELNAME1 GWFMODELNAME2 DSP_XT3D_RHS",
        reported=left_out("ADV_SCHEME DSP_XT3D_OFF MVT6"),
    ),
    "GWF6-GWT6": Words(),
    "DIS6": _GRID,
    "DISV6": _GRID,
    "DISU6": _GRID,
    "IC6": Words(understood="STRT"),
    "OC6": Words(understood="HEAD CONCENTRATION BUDGET SAVE", harmless="BUDGETCSV PRINT"),
    "NPF6": Words(
        understood="ALTERNATIVE_CELL_AVERAGING THICKSTRT VARIABLECV PERCHED K22OVERK K33OVERK "
        "ICELLTYPE K K22 K33 ANGLE1",
        harmless="SAVE_SPECIFIC_DISCHARGE SAVE_SATURATION DEV_OMEGA",
        reported={
            **_XT3D,
            **_DEWATERED,
            **dict.fromkeys(("REWET", "WETDRY"), _NO_DRYING),
            "TVK6": "is left out: the conductivity does not change with time",
            **left_out("ANGLE2 ANGLE3 HIGHEST_CELL_SATURATION DEV_NO_NEWTON"),
        },
    ),
    "STO6": Words(
        understood="STORAGECOEFFICIENT SS_CONFINED_ONLY ICONVERT SS SY STEADY-STATE TRANSIENT",
        reported={
            "TVS6": "is left out: the storage does not change with time",
            **left_out("DEV_ORIGINAL_SPECIFIC_STORAGE DEV_OLDSTORAGEFORMULATION"),
        },
    ),
    "HFB6": Words(harmless="MAXHFB"),
    "CHD6": _GRID_LIST | Words(understood="HEAD", harmless="DEV_NO_NEWTON"),
    "WEL6": _GRID_LIST
    | Words(
        understood="Q AUTO_FLOW_REDUCE FLOW_REDUCTION_LENGTH AUTO_FLOW_REDUCE_AUXNAME",
        harmless="AUTO_FLOW_REDUCE_CSV",
    ),
    "DRN6": _GRID_LIST
    | Words(
        understood="ELEV COND",
        reported={
            "AUXDEPTHNAME": "is simplified: the drains switch on at once, halfway through their depth",
            "DEV_CUBIC_SCALING": LEFT_OUT,
        },
    ),
    "RIV6": _GRID_LIST | Words(understood="STAGE COND RBOT"),
    "GHB6": _GRID_LIST | Words(understood="BHEAD COND"),
    "RCH6": _AREAL_LIST | Words(understood="IRCH RECHARGE"),
    "EVT6": _AREAL_LIST | Words(understood="IEVT SURFACE RATE DEPTH NSEG SURF_RATE_SPECIFIED"),
    "SFR6": _LIST
    | Words(
        understood="UNIT_CONVERSION LENGTH_CONVERSION TIME_CONVERSION PACKAGEDATA CONNECTIONDATA "
        "STATUS BEDK MANNING STAGE INFLOW RAINFALL EVAPORATION RUNOFF",
        harmless="PRINT_STAGE BUDGET BUDGETCSV PACKAGE_CONVERGENCE MAXIMUM_PICARD_ITERATIONS "
        "NREACHES MAXIMUM_ITERATIONS MAXIMUM_DEPTH_CHANGE DEV_NO_CHECK",
        reported={
            **dict.fromkeys(("STORAGE", "INITIALSTAGES"), "is left out: the reaches store no water"),
            **dict.fromkeys(("CROSSSECTIONS", "CROSS_SECTION"), "is left out: the reaches are rectangular"),
            **dict.fromkeys(("DIVERSIONS", "DIVERSION"), "is simplified to a fixed flow or a fixed share"),
            "UPSTREAM_FRACTION": "keeps its value of the first stress period",
            **left_out("ATS_COURANT DEV_STORAGE_WEIGHT"),
        },
    ),
    "ADV6": Words(understood="SCHEME", reported=left_out("ATS_PERCEL")),
    "DSP6": Words(
        understood="XT3D_OFF DIFFC ALH ATH1 ATH2",
        harmless="XT3D_RHS",
        reported=dict.fromkeys(("ALV", "ATV"), "is left out: vertical flow disperses as horizontal flow"),
    ),
    "MST6": Words(
        understood="FIRST_ORDER_DECAY SORPTION SORBTION POROSITY DECAY DECAY_SORBED BULK_DENSITY DISTCOEF "
        "SP2",
        harmless="SORBATE",
        reported=left_out("ZERO_ORDER_DECAY"),
    ),
    "SSM6": Words(
        understood="SOURCES",
        reported={"FILEINPUT": "is left out: sources whose concentrations are in SPC files are clean"},
    ),
    "CNC6": _LIST,
    "SRC6": _LIST | Words(reported=left_out("HIGHEST_SATURATED")),
    "FMI6": Words(understood="PACKAGEDATA", harmless="FLOW_IMBALANCE_CORRECTION"),
}
FILES = {kind: _COMMON | words for kind, words in _FILES.items()}
FRAMES = ("TDIS6", "DIS6", "DISV6", "DISU6", "IC6")  # the grid, the time and the initial values
