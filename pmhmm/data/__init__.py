"""The series: its many forms, its checks and the spacing of its times."""
