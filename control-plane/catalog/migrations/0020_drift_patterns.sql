-- An unexpected object whose name matches one of these is not drift.
CREATE TABLE drift_patterns (
    pattern text PRIMARY KEY
);
CREATE TRIGGER audit AFTER INSERT OR DELETE ON drift_patterns
    FOR EACH ROW EXECUTE FUNCTION audit_change('drift-pattern', 'pattern', '{}', '{}');
