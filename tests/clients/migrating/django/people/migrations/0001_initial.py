from django.apps.registry import Apps
from django.db import migrations, models


def seed_plans(apps: Apps, _editor: object) -> None:
    for code in ("free", "pro"):
        apps.get_model("people", "Plan").objects.create(code=code)


class Migration(migrations.Migration):
    initial = True
    operations = [
        migrations.CreateModel(
            "Person",
            [
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", models.CharField(max_length=200)),
                ("status", models.CharField(max_length=10, db_default="a")),
            ],
            options={"db_table": "people"},
        ),
        migrations.AddConstraint(
            "Person", models.CheckConstraint(condition=models.Q(status__in=["a", "b"]), name="people_status")
        ),
        migrations.CreateModel(
            "Plan",
            [
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("code", models.CharField(max_length=20, unique=True)),
                ("created_at", models.DateTimeField(auto_now_add=True)),
            ],
            options={"db_table": "plans"},
        ),
        migrations.RunPython(seed_plans),
    ]
