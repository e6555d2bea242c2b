from django.apps.registry import Apps
from django.db import migrations, models


def split_names(apps: Apps, _editor: object) -> None:
    for person in apps.get_model("people", "Person").objects.order_by("id"):
        if " " not in person.name:
            raise ValueError(f"cannot split {person.name}")
        person.first_name, person.last_name = person.name.split(" ", 1)
        person.save()


class Migration(migrations.Migration):
    dependencies = [("people", "0001_initial")]
    operations = [
        migrations.AddField("Person", "first_name", models.CharField(max_length=200, null=True)),
        migrations.AddField("Person", "last_name", models.CharField(max_length=200, null=True)),
        migrations.RunPython(split_names),
        migrations.AlterField("Person", "first_name", models.CharField(max_length=200)),
        migrations.AlterField("Person", "last_name", models.CharField(max_length=200)),
        migrations.RemoveField("Person", "name"),
    ]
