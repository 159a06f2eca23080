"""Two observations of a transient MODFLOW model that starts on 1 March 2021."""

import openpyxl

CASE = """\
prior = { kind = "field", mean = 0.0, std = 0.5, length = 100.0 }
data = { file = "t.csv" }
[model]
kind = "modflow"
folder = "{folder}"
flow = "m.nam"
uncertain = { array = "k", apply = "multiply", layers = [3] }
start = 2021-03-01
"""
PLAIN = "name,layer,row,column,time,value,std\nA,3,3,6,215.125,25.908,0.25\nB 2,2,2,4,405.5,27.432,0.5\n"
WELLS = "Well,Layer,Easting,Northing,Owner\nb 2,2,100,110,x\nC,1,50,50,y\nA,3,150,85,z\n"


def assert_as_plain(case):
    seen, placed = case.observations, case.model.placement
    assert (seen.values.tolist(), seen.stds.tolist()) == ([25.908, 27.432], [0.25, 0.5])
    assert (placed.cells.tolist(), placed.times.tolist()) == ([[3, 3, 6], [2, 2, 4]], [215.125, 405.5])
    assert [name[0].upper() for name in seen.names] == ["A", "B"] and placed.kinds == ("head", "head")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
