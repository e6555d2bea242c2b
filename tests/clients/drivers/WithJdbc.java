import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.io.StringReader;
import java.io.StringWriter;
import java.net.URI;
import java.sql.Array;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.sql.Types;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.StringJoiner;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.FutureTask;
import org.postgresql.PGConnection;
import org.postgresql.PGStatement;

/** Carries out the requests of ../README.md with pgJDBC. */
final class WithJdbc {
    private final Connection connection;
    private final PGConnection postgres;
    private Statement started;
    private FutureTask<String> outcome;

    private WithJdbc(URI url, String options) throws SQLException {
        var properties = new Properties();
        var login = url.getUserInfo().split(":", 2);
        properties.putAll(Map.of("user", login[0], "password", login[1], "options", options));
        var address = url.getHost() + ":" + url.getPort() + url.getRawPath();
        connection = DriverManager.getConnection("jdbc:postgresql://" + address, properties);
        postgres = connection.unwrap(PGConnection.class);
    }

    public static void main(String[] arguments) throws IOException {
        var connections = new HashMap<String, WithJdbc>();
        var input = new BufferedReader(new InputStreamReader(System.in, UTF_8));
        var output = new PrintStream(System.out, true, UTF_8);
        for (String line; (line = input.readLine()) != null; ) {
            var fields = List.of(line.split("\t", -1));
            try {
                if (fields.get(1).equals("connect")) {
                    connections.put(fields.get(0), new WithJdbc(URI.create(fields.get(2)), fields.get(3)));
                    output.println("ok\t");
                } else {
                    var first = fields.size() > 2 ? fields.get(2) : "";
                    var rest = fields.stream().skip(3).toList();
                    output.println("ok\t" + connections.get(fields.get(0)).answer(fields.get(1), first, rest));
                }
            } catch (Exception thrown) {
                var error = thrown instanceof ExecutionException ? thrown.getCause() : thrown;
                var state = error instanceof SQLException refusal ? refusal.getSQLState() : "";
                output.println("error\t" + state + "\t" + error.toString().replace('\n', ' '));
            }
        }
    }

    private String answer(String operation, String sql, List<String> values) throws Exception {
        switch (operation) {
            case "close" -> connection.close();
            case "query" -> {
                try (var statement = connection.createStatement()) {
                    return statement.execute(sql) ? render(statement.getResultSet()) : "";
                }
            }
            case "bind" -> {
                return run(sql, 0, values);
            }
            case "prepared" -> {
                return run(sql, 1, values);
            }
            case "typed" -> {
                return run(sql, 0, Arrays.asList(41, new byte[] {0, -1}, null));
            }
            case "enums" -> {
                try (var statement = prepare(sql)) {
                    statement.setObject(1, "glad", Types.OTHER);
                    statement.setArray(2, connection.createArrayOf("mood", new String[] {"glad", "sad"}));
                    return render(statement.executeQuery());
                }
            }
            case "begin" -> connection.setAutoCommit(false);
            case "commit" -> {
                connection.commit();
                connection.setAutoCommit(true);
            }
            case "rollback" -> {
                connection.rollback();
                connection.setAutoCommit(true);
            }
            case "batch" -> {
                try (var statement = prepare(sql)) {
                    for (var value : values) {
                        statement.setString(1, value);
                        statement.addBatch();
                    }
                    statement.executeBatch();
                }
            }
            case "copy_in" -> {
                var rows = new StringReader(String.join("\n", values));
                postgres.getCopyAPI().copyIn("COPY " + sql + " FROM STDIN", rows);
            }
            case "copy_out" -> {
                var rows = new StringWriter();
                postgres.getCopyAPI().copyOut("COPY (" + sql + ") TO STDOUT", rows);
                return rows.toString().strip().replace('\n', ',');
            }
            case "start" -> {
                started = connection.createStatement();
                outcome = new FutureTask<>(() -> render(started.executeQuery(sql)));
                new Thread(outcome).start();
            }
            case "cancel" -> {
                started.cancel();
                return outcome.get();
            }
            case "listen" -> answer("query", "LISTEN " + sql, values);
            case "notification" -> {
                return postgres.getNotifications(0)[0].getParameter();
            }
            default -> throw new IllegalArgumentException(operation);
        }
        return "";
    }

    private PreparedStatement prepare(String sql) throws SQLException {
        return connection.prepareStatement(sql.replaceAll("\\$\\d", "?"));
    }

    /** The driver names a statement once it has run {@code threshold} times, or never for 0. */
    private String run(String sql, int threshold, List<?> values) throws SQLException {
        try (var statement = prepare(sql)) {
            statement.unwrap(PGStatement.class).setPrepareThreshold(threshold);
            for (int index = 0; index < values.size(); index++) {
                statement.setObject(index + 1, values.get(index));
            }
            return statement.execute() ? render(statement.getResultSet()) : "";
        }
    }

    private static String render(ResultSet result) throws SQLException {
        var rows = new StringJoiner(",");
        while (result.next()) {
            var row = new StringJoiner("|");
            for (int column = 1; column <= result.getMetaData().getColumnCount(); column++) {
                var value = result.getObject(column);
                if (value instanceof Array array) {
                    value = Arrays.toString((Object[]) array.getArray()).replace(",", "");
                }
                row.add(value == null ? "" : value.toString());
            }
            rows.add(row.toString());
        }
        return rows.toString();
    }
}
