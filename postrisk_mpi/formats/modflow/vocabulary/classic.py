"""The words of MODFLOW-2005, MODFLOW-NWT and MT3D: the types in a name file, and the packages' options."""

from postrisk_mpi.formats.modflow.vocabulary.base import KEEPS_FLOWS, Words, left_out

_AS_GENERAL_HEAD = (
    "is a general head, with the cell's transmissivity as its conductance, that gives the flows of a run of "
    "the model as it stands"
)
_SEAWAT = 'It belongs to SEAWAT. Run that through kind = "command".'
_HUF = "The Hydrogeologic-Unit Flow package (HUF2) has no array by layer. Convert the model to LPF."

# Types that stop a case, with the remedy. The first that a name file has decides the message: SEAWAT's files
# also have GLOBAL, for example.
REFUSED = {
    "VDF": _SEAWAT,
    "VSC": _SEAWAT,
    "BTN": "A name file of MT3D belongs under `transport`. One with flow too is SEAWAT's: run that through "
    'kind = "command".',
    "DISU": "MODFLOW-USG (DISU) has an unstructured grid. Use a model on layers, rows and columns.",
    "SMS": "It belongs to MODFLOW-USG. Convert the model to MODFLOW-NWT or MODFLOW 6.",
    **dict.fromkeys(("HUF2", "KDEP", "LVDA"), _HUF),
    "BAS": "It belongs to MODFLOW-96. Convert the model to MODFLOW-2005.",
    "GLOBAL": "It belongs to MODFLOW-2000. Delete this line, and those of the OBS, SEN and PES processes.",
}

FLOW_TYPES = Words(
    understood="LIST DATA DATA(BINARY) DIS BAS6 BCF6 LPF UPW HFB6 MULT ZONE PVAL WEL RIV GHB DRN CHD RCH EVT "
    "SFR GAGE OC LMT6 LMT7 LMT8",
    harmless="SIP SOR DE4 PCG PCGN PKS GMG LMG NWT HOB CHOB DROB GBOB RVOB STOB HYD MNWI",
    reported={
        **dict.fromkeys(("STR", "LAK", "RES"), _AS_GENERAL_HEAD),
        **dict.fromkeys(("FHB", "MNW2", "UZF", "ETS", "DRT"), KEEPS_FLOWS),
        **left_out("MNW1 IBS SUB SWT SWI2 SWR AG DAF"),
    },
)

_LIST = Words(understood="PARAMETER OPTIONS END", harmless="NOPRINT CBCALLOCATE CBC AUXILIARY AUX")
_TABFILES = {"TABFILES": f"gives tables of rates, so the package {KEEPS_FLOWS}"}

FLOW_OPTIONS = {
    "BAS6": Words(
        understood="XSECTION FREE",
        harmless="PRINTTIME SHOWPROGRESS STOPERROR",  # a step that does not converge fails the run anyway
        reported={"CHTOCH": "is left out, which concerns only the flows between fixed heads"},
    ),
    "LPF": Words(
        understood="STORAGECOEFFICIENT CONSTANTCV THICKSTRT NOCVCORRECTION NOVFC", harmless="NOPARCHECK"
    ),
    "UPW": Words(harmless="NOPARCHECK"),
    **dict.fromkeys(("RIV", "GHB", "DRN", "CHD", "RCH", "EVT", "HFB6"), _LIST),
    "WEL": _LIST | Words(understood="SPECIFY", reported=_TABFILES),
    "SFR": _LIST
    | Words(
        understood="REACHINPUT",
        reported={
            **_TABFILES,
            "TRANSROUTE": "is left out: the reaches store no water",
            **left_out("LOSSFACTOR STRHC1KH STRHC1KV"),
        },
    ),
}

TRANSPORT_TYPES = Words(
    understood="LIST DATA DATA(BINARY) FTL FT6 BTN ADV DSP SSM RCT GCG TOB",
    reported=left_out("HSS SFT LKT UZT UZT2 CTS TSO RTR PHC"),
)
TRANSPORT_OPTIONS = {
    "BTN": Words(
        understood="MODFLOWSTYLEARRAYS DRYCELL",
        harmless="FTLPRINT NOWETDRYPRINT OMITDRYCELLBUDGET",
        reported=left_out("LEGACY99STORAGE ALTWTSORB"),
    ),
    "DSP": Words(understood="MULTIDIFFUSION NOCROSS"),
}
