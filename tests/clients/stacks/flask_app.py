import os

from flask import Flask, request
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy import Connection, event, text

app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = os.environ["DATABASE_URL"].replace("postgres:", "postgresql+psycopg:", 1)
db = SQLAlchemy(app)


@event.listens_for(db.session, "after_begin")
def choose_tenant(_session: object, _transaction: object, connection: Connection) -> None:
    tenant = request.headers["X-Tenant-Id"]
    connection.execute(text("SELECT set_config('tenantry.tenant', :tenant, true)"), {"tenant": tenant})


@app.get("/notes")
def notes() -> list[str]:
    return list(db.session.scalars(text("SELECT body FROM notes ORDER BY id")))


@app.post("/notes")
def add_note() -> list[str]:
    db.session.execute(text("INSERT INTO notes (body) VALUES (:body)"), {"body": request.get_data(as_text=True)})
    db.session.commit()
    return notes()


app.run(port=int(os.environ["PORT"]))
