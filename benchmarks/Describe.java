// Prints what Bio-Formats sees in a file, a line for each series, and writes the pixels to a folder.
import java.io.FileOutputStream;
import java.util.*;
import loci.formats.*;
import loci.formats.meta.IMetadata;

public class Describe {
    static String micrometres(ome.units.quantity.Length size) {
        Number value = size == null ? null : size.value(ome.units.UNITS.MICROMETER);
        return value == null ? "-" : String.format("%.4g", value.doubleValue());
    }

    public static void main(String[] args) throws Exception {
        loci.common.DebugTools.enableLogging("OFF");
        IFormatReader reader = new ChannelSeparator(new ImageReader());
        IMetadata meta = MetadataTools.createOMEXMLMetadata();
        reader.setMetadataStore(meta);
        loci.formats.in.DynamicMetadataOptions options = new loci.formats.in.DynamicMetadataOptions();
        options.setBoolean("zeissczi.autostitch", false); // a series for each tile
        options.setBoolean("zeissczi.attachments", false);
        reader.setMetadataOptions(options);
        reader.setId(args[0]);
        for (int s = 0; s < reader.getSeriesCount(); s++) {
            reader.setSeries(s);
            List<String> names = new ArrayList<>();
            for (int c = 0; c < meta.getChannelCount(s); c++) {
                names.add(Objects.toString(meta.getChannelName(s, c), ""));
            }
            Map<String, String> fields = new TreeMap<>();
            reader.getGlobalMetadata().forEach((k, v) -> fields.put(k, "" + v));
            reader.getSeriesMetadata().forEach((k, v) -> fields.put(k, "" + v));
            fields.values().removeIf(v -> v.contains(new java.io.File(args[0]).getParent()) || v.startsWith("["));
            System.out.println(String.join("\t", "series",
                FormatTools.getPixelTypeString(reader.getPixelType()),
                reader.isLittleEndian() ? "<" : ">",
                String.format("T%d Z%d C%d %dx%d", reader.getSizeT(), reader.getSizeZ(),
                    reader.getSizeC(), reader.getSizeY(), reader.getSizeX()),
                micrometres(meta.getPixelsPhysicalSizeX(s)),
                micrometres(meta.getPixelsPhysicalSizeY(s)),
                micrometres(meta.getPixelsPhysicalSizeZ(s)), reader.getBitsPerPixel() + " bits",
                String.join(", ", names),
                fields.size() + " " + fields.hashCode()));
            try (FileOutputStream out = new FileOutputStream(args[1] + "/" + s)) {
                for (int t = 0; t < reader.getSizeT(); t++)
                    for (int z = 0; z < reader.getSizeZ(); z++)
                        for (int c = 0; c < reader.getEffectiveSizeC(); c++)
                            out.write(reader.openBytes(reader.getIndex(z, c, t)));
            }
        }
    }
}
