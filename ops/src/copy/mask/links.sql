SELECT conrelid, pair.referring, confrelid, pair.referred, true
FROM own JOIN pg_constraint ON conrelid = own.oid, unnest(conkey, confkey) AS pair (referring, referred)
WHERE contype = 'f' AND conparentid = 0
UNION ALL
SELECT child.attrelid, child.attnum, parent.attrelid, parent.attnum, false
FROM own JOIN pg_inherits ON inhrelid = own.oid
JOIN pg_attribute parent ON parent.attrelid = inhparent AND parent.attnum > 0 AND NOT parent.attisdropped
JOIN pg_attribute child ON (child.attrelid, child.attname) = (inhrelid, parent.attname)
