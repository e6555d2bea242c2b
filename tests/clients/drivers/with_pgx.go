// Carries out the requests of ../README.md with pgx.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/jackc/pgconn"
	"github.com/jackc/pgx/v4"
)

var ctx = context.Background()

type connection struct {
	*pgx.Conn
	transaction pgx.Tx
	outcome     chan error
}

func connect(url, options string) (*connection, error) {
	config, err := pgx.ParseConfig(url)
	if err != nil {
		return nil, err
	}
	if options != "" {
		config.RuntimeParams["options"] = options
	}
	conn, err := pgx.ConnectConfig(ctx, config)
	return &connection{Conn: conn, outcome: make(chan error, 1)}, err
}

func (c *connection) run(sql string, values ...any) (string, error) {
	rows, err := c.Query(ctx, sql, values...)
	if err != nil {
		return "", err
	}
	defer rows.Close()
	var rendered []string
	for rows.Next() {
		row, err := rows.Values()
		if err != nil {
			return "", err
		}
		cells := make([]string, len(row))
		for index, value := range row {
			if value != nil {
				cells[index] = fmt.Sprint(value)
			}
		}
		rendered = append(rendered, strings.Join(cells, "|"))
	}
	return strings.Join(rendered, ","), rows.Err()
}

func (c *connection) answer(operation string, arguments []string) (text string, err error) {
	var sql string
	var values []any
	if len(arguments) > 0 {
		sql = arguments[0]
		for _, value := range arguments[1:] {
			values = append(values, value)
		}
	}
	switch operation {
	case "close":
		err = c.Close(ctx)
	case "query":
		return c.run(sql, pgx.QuerySimpleProtocol(true))
	case "bind", "prepared":
		// pgx names and keeps every statement.
		return c.run(sql, values...)
	case "typed":
		return c.run(sql, 41, []byte{0, 255}, nil)
	case "enums":
		// pgx has no encoding for an array of a type that is not registered with it.
		return c.run(sql, "glad", "{glad,sad}")
	case "begin":
		c.transaction, err = c.Begin(ctx)
	case "commit":
		err = c.transaction.Commit(ctx)
	case "rollback":
		if c.transaction != nil {
			err = c.transaction.Rollback(ctx)
		}
	case "batch":
		var batch pgx.Batch
		for _, value := range values {
			batch.Queue(sql, value)
		}
		err = c.SendBatch(ctx, &batch).Close()
	case "copy_in":
		row := func(index int) ([]any, error) { return values[index : index+1], nil }
		_, err = c.CopyFrom(ctx, pgx.Identifier{sql}, []string{"name"}, pgx.CopyFromSlice(len(values), row))
	case "copy_out":
		var rows strings.Builder
		_, err = c.PgConn().CopyTo(ctx, &rows, "COPY ("+sql+") TO STDOUT")
		text = strings.ReplaceAll(strings.TrimSpace(rows.String()), "\n", ",")
	case "start":
		go func() {
			_, err := c.run(sql)
			c.outcome <- err
		}()
	case "cancel":
		if err = c.PgConn().CancelRequest(ctx); err == nil {
			err = <-c.outcome
		}
	case "listen":
		_, err = c.Exec(ctx, "LISTEN "+sql)
	case "notification":
		var notification *pgconn.Notification
		if notification, err = c.WaitForNotification(ctx); err == nil {
			text = notification.Payload
		}
	default:
		panic(operation)
	}
	return text, err
}

func main() {
	connections := map[string]*connection{}
	input := bufio.NewScanner(os.Stdin)
	input.Buffer(nil, 1<<24)
	for input.Scan() {
		fields := strings.Split(input.Text(), "\t")
		var text string
		var err error
		if fields[1] == "connect" {
			connections[fields[0]], err = connect(fields[2], fields[3])
		} else {
			text, err = connections[fields[0]].answer(fields[1], fields[2:])
		}
		if err == nil {
			fmt.Printf("ok\t%s\n", text)
		} else {
			refusal := &pgconn.PgError{}
			errors.As(err, &refusal)
			fmt.Printf("error\t%s\t%q\n", refusal.Code, err)
		}
	}
}
