"""Files in and out: meshes, records, tables and series for ParaView."""
