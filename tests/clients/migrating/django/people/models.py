from django.db import models


class Person(models.Model):
    name = models.CharField(max_length=200)
    status = models.CharField(max_length=10, db_default="a")

    class Meta:
        db_table = "people"
        constraints = [models.CheckConstraint(condition=models.Q(status__in=["a", "b"]), name="people_status")]


class Plan(models.Model):
    code = models.CharField(max_length=20, unique=True)
    created_at = models.DateTimeField(auto_now_add=True)

    class Meta:
        db_table = "plans"
