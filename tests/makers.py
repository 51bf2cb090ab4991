"""Small files in the formats of instrument makers whose libraries only read."""

import json
import struct
import zlib

import h5py
import numpy as np


def _variant(name, value):
    """Encode one item of Nikon's binary metadata."""
    label = (name + "\0").encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(_variant(*item) for item in value.items())
        size = struct.pack("<IQ", len(value), 14 + len(label) + len(body))
        code, content = 11, size + body + bytes(8 * len(value))
    elif isinstance(value, str):
        code, content = 8, (value + "\0").encode("utf-16-le")
    else:
        code, form = {bool: (1, "?"), int: (3, "I"), float: (6, "d")}[type(value)]
        content = struct.pack(f"<{form}", value)
    return bytes([code, len(label) // 2]) + label + content


def write_nd2(
    path,
    stack,
    names,
    colours,
    pixel,
    step,
    phases=(),
    *,
    times=None,
    frames=None,
    padding=0,
    is_compressed=False,
    more=None,
):
    """Write uint16 of shape (positions, Z, C, Y, X); `phases` of (count, ms) make T first.

    With one name, three channels are blue, green and red. Only the first `frames` are recorded.
    """
    positions, depth, channels, height, width = stack.shape
    row_bytes, frames = 2 * (channels * width + padding), frames or positions * depth
    attributes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": row_bytes}
    attributes |= {"uiComp": channels, "uiBpcInMemory": 16, "uiBpcSignificant": 12}
    attributes |= {"uiSequenceCount": frames, "eCompression": 0 if is_compressed else 2}
    attributes |= {"ePixelType": 1}
    attributes |= {"uiTileWidth": width, "uiTileHeight": height, "dCompressionParam": 0.0}
    attributes |= {"uiVirtualComponents": channels}
    slices = {"uiCount": depth, "dZLow": 0.0, "dZHigh": step * (depth - 1), "dZStep": step}
    slices |= {"dZHome": 0.0, "iType": 2, "bZInverted": False, "wsZDevice": ""}
    point = {"dPosX": 1.0, "dPosY": 2.0, "dPosZ": 3.0, "dPFSOffset": -1.0}
    points = {f"i{k:010}": point | {"dPosName": f"well {k}"} for k in range(positions)}
    stage = {"uiCount": positions, "Points": points, "bUseZ": True, "bRelativeXY": False}
    inner = {"i0000000000": {"eType": 4, "uLoopPars": slices}}
    loops = {"eType": 2, "uLoopPars": stage, "uiNextLevelCount": 1, "ppNextLevelEx": inner}
    if phases:
        timing = {"dStart": 0.0, "dDuration": 0.0, "dAvgPeriodDiff": 0.0}
        timing |= {"dMaxPeriodDiff": 0.0, "dMinPeriodDiff": 0.0}
        periods = {
            f"i{k:010}": timing | {"uiCount": count, "dPeriod": float(period)}
            for k, (count, period) in enumerate(phases)
        }
        valid = dict.fromkeys(periods, True)
        timed = {"uiCount": positions, "pPeriod": periods, "pPeriodValid": valid}
        loops |= {"eType": 8, "uLoopPars": timed}
    planes = {
        f"a{k}": {"uiCompCount": channels // len(names), "sDescription": name, "uiModalityMask": 1}
        | {"uiColor": int.from_bytes(colour, "little"), "pFluorescentProbe": {"m_sName": name}}
        for k, (name, colour) in enumerate(zip(names, colours, strict=True))
    }
    picture = {"dCalibration": pixel, "bCalibrated": True, "dTimeAbsolute": 2456827.0}
    picture["sPicturePlanes"] = {
        "uiCount": len(names),
        "uiCompCount": channels,
        "sPlaneNew": planes,
    }
    chunks = {
        "ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        "ImageMetadataLV!": _variant("SLxExperiment", loops),
        "ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        "CustomData|AcqTimesCache!": np.asarray(times or range(frames), "<f8").tobytes(),
    }
    chunks |= {name: _variant(*item) for name, item in (more or {}).items()}
    for k, frame in enumerate(stack.reshape(-1, channels, height, width)[:frames]):
        rows = np.moveaxis(frame, 0, -1).reshape(height, -1)
        pixels = np.pad(rows, [(0, 0), (0, padding)], constant_values=7).tobytes()
        chunks[f"ImageDataSeq|{k}!"] = bytes(8) + (
            zlib.compress(pixels) if is_compressed else pixels
        )
    content, index, end = bytearray(), b"", b"ND2 CHUNK MAP SIGNATURE 0000001!"

    def add(name, body):
        content.extend(struct.pack("<IIQ", 0x0ABECEDA, len(name), len(body)) + name + body)

    add(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"))
    for name, body in chunks.items():
        index += name.encode() + struct.pack("<QQ", len(content), len(body))
        add(name.encode().ljust(4072, b"\0"), body)
    add(b"ND2 FILEMAP SIGNATURE NAME 0001!", index + end + struct.pack("<Q", len(content)))
    path.write_bytes(content)


def lif_image(
    name, array, axes, tables=("Gray",), *, ranges=None, dyes=(), inside="", children=(), held=None
):
    """Return an image for `write_lif_project`. `axes` has liffile's letters.

    `ranges` has the origin and the step of some axes. Only `held` bytes of the pixels are stored.
    """
    channels, dimensions = [], ""
    stride = next((array.strides[axes.index(axis)] for axis in "CS" if axis in axes), 0)
    for k, table in enumerate(tables):
        dye = (
            f"<ChannelProperty><Key>DyeName</Key><Value>{dyes[k]}</Value></ChannelProperty>"
            if dyes
            else ""
        )
        channels.append(
            f'<ChannelDescription DataType="{int(array.dtype.kind == "f")}" LUTName="{table}" '
            f'ChannelTag="{3 - k if "S" in axes else 0}" Resolution="{8 * array.itemsize}" '
            'NameOfMeasuredQuantity="" Min="0" Max="65535" Unit="" IsLUTInverted="0" '
            f'BytesInc="{k * stride}" BitInc="0">{dye}</ChannelDescription>'
        )
    for axis, count, stride in reversed([*zip(axes, array.shape, array.strides, strict=True)]):
        origin, step = (ranges or {}).get(axis, (0, 1e-7))
        if axis not in "CS":
            dimensions += (
                f'<DimensionDescription DimID="{"?XYZTλANQΛM".index(axis)}" BitInc="0" '
                f'NumberOfElements="{count}" Origin="{origin}" Length="{step * (count - 1)}" '
                f'Unit="{"s" if axis == "T" else "m"}" BytesInc="{stride}"/>'
            )
    # The order in the XML need not be that in the file.
    described = (
        f"<Channels>{''.join(channels[::-1])}</Channels><Dimensions>{dimensions}</Dimensions>"
    )
    stored = array if array.flags.c_contiguous else array.base  # which has padded rows
    content = f"<Image><ImageDescription>{described}</ImageDescription>{inside}</Image>"
    return name, content, stored.tobytes()[:held], children


def write_lif_project(path, images):
    blocks = []

    def element(name, content, pixels, children):
        block = f"M{len(blocks)}"
        header = struct.pack("<IIBQBI", 0x70, 18, 0x2A, len(pixels), 0x2A, len(block))
        blocks.append(header + block.encode("utf-16-le") + pixels)
        below = "".join(element(*child) for child in children)
        return (
            f'<Element Name="{name}" UniqueID="{block}"><Data>{content}</Data>'
            f'<Memory Size="{len(pixels)}" MemoryBlockID="{block}"/>'
            f"<Children>{below}</Children></Element>"
        )

    project = element("project", "<Experiment/>", b"", images)
    text = f'<LMSDataContainerHeader Version="2">{project}</LMSDataContainerHeader>'
    head = struct.pack("<IIBI", 0x70, 2 * len(text) + 5, 0x2A, len(text))
    path.write_bytes(head + text.encode("utf-16-le") + b"".join(blocks))


def write_lif(path, stacks, tables, pixel, step, is_xz=False):
    """Write uint16 of shape (Z, C, Y, X), or (Y, C, Z, X), by name; sizes are in metres."""
    axes, ranges = "YCZX" if is_xz else "ZCYX", {"X": (0, pixel), "Y": (0, pixel), "Z": (0, step)}
    write_lif_project(
        path, [lif_image(*named, axes, tables, ranges=ranges) for named in stacks.items()]
    )


def _dm_tag(name, value, number):
    """Encode a tag, or a group of them; `number` is the format of this version's counts."""
    head = struct.pack(">H", len(name)) + name.encode()
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else [("", item) for item in value]
        body = struct.pack(f">2B{number}", 0, 1, len(value))
        kind, body = 20, body + b"".join(_dm_tag(*item, number) for item in items)
    else:
        if isinstance(value, str):
            value = np.frombuffer(value.encode("utf-16-le"), "<u2")
        value = np.asarray(value, {int: "<u4", float: "<f4"}.get(type(value)))
        code = {"i2": 2, "i4": 3, "u2": 4, "u4": 5, "f4": 6}[value.dtype.str[1:]]
        info = (20, code, value.size) if value.ndim else (code,)
        counts = struct.pack(f">{len(info) + 1}{number}", len(info), *info)
        kind, body = 21, b"%%%%" + counts + value.tobytes()
    return bytes([kind]) + head + (struct.pack(">Q", len(body)) if number == "Q" else b"") + body


def write_dm(path, stack, steps):
    """Write uint16 as DM3 or DM4, after a thumbnail. `steps` are (size, unit) from X on."""

    def image(pixels, code, steps):
        scales = [{"Origin": 0.0, "Scale": size, "Units": unit} for size, unit in steps]
        data = {"Calibrations": {"Dimension": scales}, "Data": pixels, "DataType": code}
        return {"ImageData": data | {"Dimensions": list(pixels.shape[::-1])}, "Name": "image"}

    images = [image(np.eye(9, dtype="i4"), 23, [(1.0, "")] * 2), image(stack, 10, steps)]
    root, version = {"ImageList": images, "Thumbnails": [{"ImageIndex": 0}]}, int(path.suffix[-1])
    number = "I" if version == 3 else "Q"
    body = _dm_tag("", root, number)[3 if version == 3 else 11 :]
    path.write_bytes(struct.pack(f">I{number}I", version, len(body), 1) + body + bytes(8))


def write_mcd(path, acquisitions, channels, shots=slice(None)):
    """Write arrays of shape (C, Y, X), or None if not acquired; `channels` are metal: label."""
    content, elements = bytes(64), []

    def element(tag, **fields):
        inner = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
        elements.append(f"<{tag}>{inner}</{tag}>")

    element("Slide", ID=0, Description="slide")
    element("Panorama", ID=1, SlideID=0, Type="Default")
    for number, (name, stack) in enumerate(acquisitions.items(), start=1):
        start, (height, width) = len(content), (9, 9) if stack is None else stack.shape[1:]
        if stack is not None:
            y, x = np.indices((height, width))
            records = np.stack([x, y, 0 * x, *stack], axis=-1).reshape(height * width, -1)
            content += records[shots].astype("<f4").tobytes()
        element("AcquisitionROI", ID=number, PanoramaID=1)
        fields = {"DataStartOffset": start, "DataEndOffset": len(content) - 1, "ValueBytes": 4}
        if stack is None:
            fields |= {"DataStartOffset": 0, "DataEndOffset": 0}
        fields |= {"MaxX": width, "MaxY": height, "Description": name}
        fields |= {"AblationDistanceBetweenShotsX": 1, "AblationDistanceBetweenShotsY": 1}
        element("Acquisition", ID=number, AcquisitionROIID=number, **fields)
        for order, (metal, label) in enumerate(({axis: axis for axis in "XYZ"} | channels).items()):
            fields = {"ChannelName": metal, "ChannelLabel": label, "OrderNumber": order}
            element("AcquisitionChannel", ID=100 * number + order, AcquisitionID=number, **fields)
    text = f'<MCDSchema xmlns="http://www.fluidigm.com/IMC/MCDSchema.xsd">{"".join(elements)}</MCDSchema>'
    path.write_bytes(content + text.encode("utf-16-le"))


def write_ims(path, stack, names, pixel):
    """Write uint16 of shape (T, C, Z, Y, X) as Imaris does: padded, with a coarser level."""

    def describe(group, **fields):
        for name, value in fields.items():
            group.attrs[name] = np.frombuffer(str(value).encode(), "S1")

    times, channels, *sides = stack.shape
    whole_bins = stack[..., *(slice(n // 2 * 2) for n in sides)]
    bins = whole_bins.reshape(times, channels, *(k for n in sides for k in (n // 2, 2)))
    with h5py.File(path, "w") as file:
        describe(file, ImarisDataSet="ImarisDataSet", ImarisVersion="5.5.0")
        describe(file, DataSetDirectoryName="DataSet", DataSetInfoDirectoryName="DataSetInfo")
        for level, data in enumerate([stack, bins.mean(axis=(3, 5, 7)).round().astype("u2")]):
            for t, c in np.ndindex(times, channels):
                name = f"DataSet/ResolutionLevel {level}/TimePoint {t}/Channel {c}"
                group, volume, chunks = file.create_group(name), data[t, c], (4, 16, 16)
                padding = [(0, -n % side) for n, side in zip(volume.shape, chunks, strict=True)]
                padded = np.pad(volume, padding)
                group.create_dataset("Data", data=padded, chunks=chunks, compression="gzip")
                ends = volume.min(), volume.max()
                group["Histogram"] = np.histogram(volume, 256, ends)[0].astype("u8")
                describe(group, HistogramMin=ends[0], HistogramMax=ends[1])
                describe(group, **{f"ImageSize{a}": volume.shape[k] for k, a in enumerate("ZYX")})
        describe(image := file.create_group("DataSetInfo/Image"), Unit="um")
        for k, (axis, n) in enumerate(zip("XYZ", sides[::-1], strict=True)):
            describe(image, **{axis: n, f"ExtMin{k}": 0, f"ExtMax{k}": n * pixel})
        for c, name in enumerate(names):
            describe(file.create_group(f"DataSetInfo/Channel {c}"), Name=name, Color="1 0 0")
        stamps = {f"TimePoint{t + 1}": f"2026-01-01 12:00:{3 * t:02}.000" for t in range(times)}
        describe(file.create_group("DataSetInfo/TimeInfo"), DatasetTimePoints=times, **stamps)
        file["Thumbnail/Data"] = np.eye(16, 64, dtype="u1")


def write_ndtiff(folder, planes):
    """Write uint16 planes in the order given, each with its place on the axes, and the index."""
    summary = json.dumps({"PixelSize_um": 0.5}).encode()
    header = struct.pack("<5I", 483729, 3, 3, 2355492, len(summary)) + summary
    content, index = bytearray(b"II*\0" + bytes(4) + header + bytes(len(header) % 2)), b""
    link, name = 4, b"a_NDTiffStack.tif"
    for place, plane in planes:
        struct.pack_into("<I", content, link, len(content))
        start, (height, width) = len(content) + 2 + 12 * 7 + 4, plane.shape
        tags = {
            256: width,
            257: height,
            258: 16,
            262: 1,
            273: start,
            278: height,
            279: plane.nbytes,
        }
        entries = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items())
        content += struct.pack("<H", 7) + entries + bytes(4) + plane.tobytes()
        link, axes = start - 4, json.dumps(place).encode()
        index += struct.pack("<I", len(axes)) + axes + struct.pack("<I", len(name)) + name
        index += struct.pack("<8I", start, width, height, 1, 0, 0, 0, 0)
    folder.mkdir()
    (folder / name.decode()).write_bytes(content)
    (folder / "NDTiff.index").write_bytes(index)
