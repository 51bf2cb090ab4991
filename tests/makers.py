"""Small files in the formats of microscope makers whose libraries only read."""

import struct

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


def write_nd2(path, stack, names, colours, pixel, step):
    """Write uint16 of shape (positions, Z, C, Y, X)."""
    positions, depth, channels, height, width = stack.shape
    attributes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * channels * width}
    attributes |= {"uiComp": channels, "uiBpcInMemory": 16, "uiBpcSignificant": 12}
    attributes |= {"uiSequenceCount": positions * depth, "eCompression": 2, "ePixelType": 1}
    attributes |= {"uiTileWidth": width, "uiTileHeight": height, "dCompressionParam": 0.0}
    attributes |= {"uiVirtualComponents": channels}
    slices = {"uiCount": depth, "dZLow": 0.0, "dZHigh": step * (depth - 1), "dZStep": step}
    slices |= {"dZHome": 0.0, "iType": 2, "bZInverted": False, "wsZDevice": ""}
    point = {"dPosX": 1.0, "dPosY": 2.0, "dPosZ": 3.0, "dPFSOffset": -1.0}
    points = {f"i{k:010}": point | {"dPosName": f"well {k}"} for k in range(positions)}
    stage = {"uiCount": positions, "Points": points, "bUseZ": True, "bRelativeXY": False}
    inner = {"i0000000000": {"eType": 4, "uLoopPars": slices}}
    loops = {"eType": 2, "uLoopPars": stage, "uiNextLevelCount": 1, "ppNextLevelEx": inner}
    planes = {
        f"a{k}": {"uiCompCount": 1, "sDescription": name, "uiModalityMask": 1}
        | {"uiColor": int.from_bytes(colour, "little"), "pFluorescentProbe": {"m_sName": name}}
        for k, (name, colour) in enumerate(zip(names, colours, strict=True))
    }
    picture = {"dCalibration": pixel, "bCalibrated": True, "dTimeAbsolute": 2456827.0}
    picture["sPicturePlanes"] = {"uiCount": channels, "uiCompCount": channels, "sPlaneNew": planes}
    chunks = {
        "ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        "ImageMetadataLV!": _variant("SLxExperiment", loops),
        "ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        "CustomData|AcqTimesCache!": np.arange(positions * depth, dtype="<f8").tobytes(),
    }
    for k, frame in enumerate(stack.reshape(-1, channels, height, width)):
        chunks[f"ImageDataSeq|{k}!"] = bytes(8) + np.moveaxis(frame, 0, -1).tobytes()
    content, index, end = bytearray(), b"", b"ND2 CHUNK MAP SIGNATURE 0000001!"

    def add(name, body):
        content.extend(struct.pack("<IIQ", 0x0ABECEDA, len(name), len(body)) + name + body)

    add(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"))
    for name, body in chunks.items():
        index += name.encode() + struct.pack("<QQ", len(content), len(body))
        add(name.encode().ljust(4072, b"\0"), body)
    add(b"ND2 FILEMAP SIGNATURE NAME 0001!", index + end + struct.pack("<Q", len(content)))
    path.write_bytes(content)


def write_lif(path, stacks, tables, pixel, step):
    """Write uint16 of shape (Z, C, Y, X), by the names of the images; sizes are in metres."""
    elements, blocks = "", b""
    for number, (name, stack) in enumerate(stacks.items()):
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" LUTName="{table}" '
            'NameOfMeasuredQuantity="" Min="0" Max="65535" Unit="" IsLUTInverted="0" '
            f'BytesInc="{k * stack.strides[1]}" BitInc="0"/>'
            for k, table in enumerate(tables)
        )
        axes = "".join(
            f'<DimensionDescription DimID="{code}" NumberOfElements="{stack.shape[axis]}" '
            f'Origin="0" Length="{size * (stack.shape[axis] - 1)}" Unit="m" '
            f'BytesInc="{stack.strides[axis]}" BitInc="0"/>'
            for code, axis, size in ((1, 3, pixel), (2, 2, pixel), (3, 0, step))
        )
        elements += (
            f'<Element Name="{name}" UniqueID="{number}"><Data><Image><ImageDescription>'
            f"<Channels>{channels}</Channels><Dimensions>{axes}</Dimensions></ImageDescription>"
            f'</Image></Data><Memory Size="{stack.nbytes}" MemoryBlockID="M{number}"/></Element>'
        )
        blocks += struct.pack("<IIBQBI", 0x70, 18, 0x2A, stack.nbytes, 0x2A, 2)
        blocks += f"M{number}".encode("utf-16-le") + stack.tobytes()
    text = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(text) + 5, 0x2A, len(text))
    path.write_bytes(head + text.encode("utf-16-le") + blocks)
