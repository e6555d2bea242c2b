package main

import (
	"database/sql"
	"encoding/json"
	"io"
	"log"
	"net/http"
	"os"

	"github.com/lib/pq"
)

func inTenant(db *sql.DB, r *http.Request, work func(*sql.Tx) error) error {
	tx, err := db.BeginTx(r.Context(), nil)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if _, err := tx.Exec("SELECT set_config('tenantry.tenant', $1, true)", r.Header.Get("X-Tenant-Id")); err != nil {
		return err
	}
	if err := work(tx); err != nil {
		return err
	}
	return tx.Commit()
}

func main() {
	db, err := sql.Open("postgres", os.Getenv("DATABASE_URL")+"?sslmode=disable")
	if err != nil {
		log.Fatal(err)
	}
	http.HandleFunc("/notes", func(w http.ResponseWriter, r *http.Request) {
		var notes []string
		err := inTenant(db, r, func(tx *sql.Tx) error {
			if r.Method == http.MethodGet {
				return tx.QueryRow("SELECT array(SELECT body FROM notes ORDER BY id)").Scan(pq.Array(&notes))
			}
			body, err := io.ReadAll(r.Body)
			if err == nil {
				_, err = tx.Exec("INSERT INTO notes (body) VALUES ($1)", string(body))
			}
			return err
		})
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		json.NewEncoder(w).Encode(notes)
	})
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Getenv("PORT"), nil))
}
