"""Files as Excel and MATLAB lay them out."""

import h5py
import numpy as np
import openpyxl


def workbook(path, **worksheets):
    book = openpyxl.Workbook()
    for title, rows in worksheets.items():
        worksheet = book.create_sheet(title)
        for row in rows:
            worksheet.append(row)
    book.save(path)
    return path


def save_matlab73(path, variables):
    """A tuple stands for an array of that shape that was never filled."""

    def add(group, values):
        for name, value in values.items():
            if isinstance(value, dict):
                add(group.create_group(name), value)
            elif isinstance(value, tuple):
                group.create_dataset(name, value, "f8", compression="gzip")
            else:
                array = np.ascontiguousarray(np.atleast_2d(value).T * 1.0)
                parts = [("real", "f8"), ("imag", "f8")]
                group[name] = array.view(parts) if array.dtype.kind == "c" else array
            kind = "struct" if isinstance(value, dict) else "double"
            group[name].attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        add(file, variables)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path
