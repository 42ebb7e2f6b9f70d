# Writes the files of R's that the tests read. tows.xls and tows.ods are tows.xlsx as LibreOffice
# saves it, and that is written by `tows_workbook` in test_formats.py.
tows <- data.frame(Year = 2001:2004, `Catch N` = c(1.5, NA, 3, 4), Region = c("NA", "EU", NA, "Sør"),
  Gear = factor(c("trawl", "net", NA, "net"), c("trawl", "net")), Day = as.Date("2020-12-29") + c(0, 1, NA, 3),
  Seen = c(TRUE, NA, FALSE, TRUE), Id = as.character(c(1, 2, 3, 4)), check.names = FALSE)
saveRDS(tows, "tows.rds")
tibble <- structure(tows, class = c("tbl_df", "tbl", "data.frame"))
tibble$Time <- as.POSIXct("2020-06-01 12:00", "Europe/Oslo") + 0:3
saveRDS(tibble, "tibble.rds", compress = "xz", version = 2)
ages <- matrix(c(1.5, 2, 3, 4, 5, 6), 3, dimnames = list(1:3, c(1990, 1995)))
stock <- list(weights = data.frame(kg = 1:2, row.names = c("cod", "hake")), m = 0.2)
helper <- function(x) x + 1
save(tows, ages, stock, helper, file = "work.RData", compress = "bzip2")
saveRDS(data.frame(a = 1:2, b = I(list(1, 2:3))), "nested.rds")
saveRDS(1:5, "vector.rds", compress = FALSE)
saveRDS(1:2e9, "endless.rds")
saveRDS(data.frame(a = 1, a = 2, check.names = FALSE), "twice.rds", ascii = TRUE)
saveRDS(ts(cbind(a = 1:3, b = c(0.5, 1, 2)), start = 1990), "series.rds")
saveRDS(data.frame(t = as.POSIXct(c("2020-06-01 12:00", NA), "UTC")), "times.rds")
