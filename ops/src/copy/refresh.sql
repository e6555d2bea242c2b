    forced regclass[] := ARRAY(SELECT oid FROM pg_class WHERE relforcerowsecurity AND pg_get_userbyid(relowner) = current_user);
    filled regclass[] := '{}';
    allowed regclass[] := wanted;
    relation regclass;
    before int;
    cause text;
BEGIN
    FOREACH relation IN ARRAY forced LOOP
        EXECUTE format('ALTER TABLE %s NO FORCE ROW LEVEL SECURITY', relation);
    END LOOP;
    -- A view that is read too early must fail, and not give old rows.
    FOREACH relation IN ARRAY views LOOP
        EXECUTE format('REFRESH MATERIALIZED VIEW %s WITH NO DATA', relation);
    END LOOP;
    WHILE NOT filled @> wanted LOOP
        before := cardinality(filled);
        FOREACH relation IN ARRAY allowed LOOP
            CONTINUE WHEN relation = ANY (filled);
            BEGIN
                EXECUTE format('REFRESH MATERIALIZED VIEW %s', relation);
                filled := filled || relation;
            EXCEPTION WHEN object_not_in_prerequisite_state THEN
                cause := format('%s cannot be refreshed: %s', relation, SQLERRM);
            WHEN OTHERS THEN
                RAISE '% cannot be refreshed: %', relation, SQLERRM USING ERRCODE = SQLSTATE;
            END;
        END LOOP;
        IF cardinality(filled) = before THEN
            IF allowed = views THEN
                RAISE '%', cause;
            END IF;
            -- It reads a view that has been emptied since.
            allowed := views;
        END IF;
    END LOOP;
    FOREACH relation IN ARRAY filled LOOP
        CONTINUE WHEN relation = ANY (wanted);
        EXECUTE format('REFRESH MATERIALIZED VIEW %s WITH NO DATA', relation);
    END LOOP;
    FOREACH relation IN ARRAY forced LOOP
        EXECUTE format('ALTER TABLE %s FORCE ROW LEVEL SECURITY', relation);
    END LOOP;
END
