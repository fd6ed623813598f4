# Runs the estimators of one R file for simstudy. It needs only base R.
#
# A request arrives on stdin, in R's serialization format. The answer is one line of JSON on stdout, behind
# the marker that is this script's argument. Whatever else is printed does not have that marker.

# Nothing here is in the global environment, or looks there. That is the user's.
local(envir = new.env(parent = baseenv()), {
  marker <- commandArgs(trailingOnly = TRUE)[[1]]
  state <- new.env()

  # ---- Answers

  json_array <- function(items) paste0("[", paste(items, collapse = ","), "]")

  # 17 digits give back the same double.
  json_numbers <- function(x) {
    x <- as.double(x)
    items <- sprintf("%.17g", x)
    items[is.na(x)] <- "NaN"
    sub("Inf", "Infinity", items, fixed = TRUE)
  }

  # As the hexadecimal digits of their bytes, which no locale can garble.
  json_texts <- function(x) {
    digits <- vapply(enc2utf8(x), function(text) paste(charToRaw(text), collapse = ""), "")
    sprintf('"%s"', digits)
  }

  to_json <- function(x, depth = 0) {
    if (is.null(x)) {
      return("null")
    }
    if (is.data.frame(x) || inherits(x, "Matrix")) {
      x <- as.matrix(x)
    }
    if (is.list(x) && depth < 4) {
      kind <- "list"
      items <- vapply(unclass(x), to_json, "", depth + 1)
    } else if (is.character(x)) {
      kind <- "text"
      items <- json_texts(x)
    } else if (is.numeric(x) || is.logical(x)) {
      kind <- "numbers"
      items <- json_numbers(x)
    } else {
      return('{"kind":"other","items":[]}')
    }
    sprintf(
      '{"kind":"%s","items":%s,"names":%s,"dim":%s,"dimnames":%s}',
      kind, json_array(items), to_json(unname(names(x))), to_json(unname(dim(x))), to_json(unname(dimnames(x)))
    )
  }

  answer <- function(x) {
    while (sink.number() > 0) sink()
    sink(type = "message")
    cat("\n", marker, to_json(x), "\n", sep = "")
    flush(stdout())
  }

  # ---- Errors and warnings

  describe_call <- function(call) {
    text <- substr(deparse(call, nlines = 1)[[1]], 1, 100)
    place <- attr(call, "srcref")
    if (is.null(place)) {
      return(text)
    }
    sprintf("%s at %s:%d", text, basename(attr(place, "srcfile")$filename), place[[1]])
  }

  # The value of work(), or its error with the calls that led there; and its warnings.
  attempt <- function(work) {
    outcome <- list(warnings = character())
    depth <- NULL
    record_warning <- function(condition) {
      if (getOption("warn", 0) >= 2) {
        return() # and R makes an error of it
      }
      if (getOption("warn", 0) >= 0) {
        outcome$warnings <<- union(outcome$warnings, conditionMessage(condition))
      }
      if (!is.null(findRestart("muffleWarning"))) invokeRestart("muffleWarning")
    }
    record_calls <- function(condition) {
      calls <- utils::head(sys.calls()[-seq_len(depth)], -1)
      outcome$calls <<- vapply(utils::tail(calls, 50), describe_call, "")
    }
    # stop() may be given a condition that is no error, such as a warning. Unhandled, that would end R.
    stop_with_error <- function(condition) {
      if (!inherits(condition, "error") && identical(sys.function(-1), stop)) {
        stop(conditionMessage(condition), call. = FALSE)
      }
    }
    begin <- function() {
      depth <<- sys.nframe() + 1
      work()
    }
    tryCatch(
      {
        value <- withCallingHandlers(begin(), condition = stop_with_error, warning = record_warning, error = record_calls)
        outcome$value <- value
      },
      error = function(condition) outcome$error <<- paste(conditionMessage(condition), collapse = " ")
    )
    outcome
  }

  # ---- The user's files. They are read once, when the study is set up, and `state$texts` caches them.

  read_text <- function(path) {
    lines <- readLines(path, warn = FALSE, encoding = "UTF-8")
    if (!all(validUTF8(lines))) {
      lines <- iconv(lines, "latin1", "UTF-8")
    }
    sub("^\ufeff", "", paste(lines, collapse = "\n"))
  }

  parse_text <- function(path) {
    lines <- strsplit(state$texts[[path]], "\n", fixed = TRUE)[[1]]
    parse(text = c(lines, ""), srcfile = srcfilecopy(path, lines), keep.source = TRUE, encoding = "UTF-8")
  }

  # The path under which a file is cached, or NULL. It is looked for as R does, and then beside the user's code.
  find_text <- function(file, beside) {
    paths <- path.expand(file)
    if (!grepl("^([/\\\\]|[A-Za-z]:)", paths)) {
      paths <- file.path(c(getwd(), dirname(beside), dirname(state$plugin)), paths)
    }
    for (path in paths) {
      if (path %in% names(state$texts)) {
        return(path)
      }
      if (state$may_read && utils::file_test("-f", path)) {
        state$texts[[path]] <- read_text(path)
        return(path)
      }
    }
    NULL
  }

  source_cached <- function(file, local = FALSE, ..., chdir = FALSE) {
    where <- if (isTRUE(local)) parent.frame() else if (is.environment(local)) local else globalenv()
    if (missing(file) || !is.character(file)) {
      return(source(file, local = where, ..., chdir = chdir))
    }
    path <- find_text(file, state$running)
    if (is.null(path) && state$may_read) {
      stop("source() cannot find ", file, " in the working folder, or beside ", state$running, call. = FALSE)
    }
    if (is.null(path)) {
      stop(
        "source() needs ", file, ", which was not found when the study started. Check that it exists, and ",
        "source it at the top of your file, or write its whole path as one string.",
        call. = FALSE
      )
    }
    outer <- state$running
    state$running <- path
    on.exit(state$running <- outer)
    if (chdir) {
      directory <- setwd(dirname(path))
      on.exit(setwd(directory), add = TRUE)
    }
    invisible(withVisible(eval(parse_text(path), where)))
  }

  # A cached file's code without comments or layout, and the functions, packages and texts that it names.
  examine <- function(path) {
    expressions <- tryCatch(parse_text(path), error = function(condition) NULL)
    if (length(expressions) == 0) {
      return(list(code = if (is.null(expressions)) state$texts[[path]] else ""))
    }
    tokens <- utils::getParseData(expressions)
    tokens <- tokens[tokens$terminal & tokens$token != "COMMENT", ]
    words <- gsub("^[\"'`]|[\"'`]$", "", tokens$text)
    is_call <- tokens$token == "SYMBOL_FUNCTION_CALL"
    attaching <- which(is_call & words %in% c("library", "require", "requireNamespace", "loadNamespace"))
    bare <- parse(text = state$texts[[path]], keep.source = FALSE, encoding = "UTF-8")
    list(
      code = deparse(bare, width.cutoff = 500, control = c("keepInteger", "keepNA", "hexNumeric", "niceNames")),
      functions = words[is_call],
      packages = c(words[tokens$token == "SYMBOL_PACKAGE"], words[attaching + 2]),
      texts = words[tokens$token == "STR_CONST"]
    )
  }

  # Also caches each R file that the code names, since a function may source it later.
  examine_all <- function() {
    found <- list()
    while (length(found) < length(state$texts)) {
      path <- names(state$texts)[[length(found) + 1]]
      found[[path]] <- examine(path)
      for (file in grep("\\.[Rr]$", found[[path]]$texts, value = TRUE)) {
        if (length(state$texts) < 1000) find_text(file, path)
      }
    }
    collect <- function(part) as.character(unlist(lapply(found, `[[`, part)))
    sapply(c("code", "functions", "packages", "texts"), collect, simplify = FALSE)
  }

  # ---- Seeds, and the children that the package parallel forks

  use_seed <- function(seed) {
    set.seed(seed)
    state$seed <- seed
    state$children <- 0
    if (isNamespaceLoaded("parallel") && .Platform$OS.type == "unix") parallel::mc.reset.stream()
  }

  # Replace a function of parallel with one that gets the original as its first argument.
  wrap_in_parallel <- function(name, wrapper) {
    namespace <- asNamespace("parallel")
    original <- namespace[[name]]
    unlockBinding(name, namespace)
    assign(name, function(...) wrapper(original, ...), envir = namespace)
    lockBinding(name, namespace)
  }

  adapt_parallel <- function(...) {
    # parallel seeds a child from the clock, unless the generator is L'Ecuyer's. Derive its seed from ours.
    wrap_in_parallel("mc.advance.stream", function(original, ...) {
      state$children <- state$children + 1
      original(...)
    })
    wrap_in_parallel("mc.set.stream", function(original) {
      if (RNGkind()[[1]] == "L'Ecuyer-CMRG") {
        return(original())
      }
      set.seed(state$seed)
      use_seed(sample.int(.Machine$integer.max, state$children, replace = TRUE)[[state$children]])
    })
    # A finished child waits for SIGUSR1, which is blocked here because schedulers send it. So end at once.
    wrap_in_parallel("mcexit", function(original, exit.code = 0L, send = NULL) {
      if (!is.null(send)) try(parallel:::sendMaster(send, FALSE), silent = TRUE)
      flush(stdout())
      tools::pskill(Sys.getpid(), tools::SIGKILL)
    })
  }

  # ---- Loading

  register_estimator <- function(name, estimator) {
    if (!is.character(name) || length(name) != 1 || !is.function(estimator)) {
      stop('write register_estimator("name", function(sample) ...)', call. = FALSE)
    }
    state$estimators[[name]] <- estimator
    invisible(estimator)
  }

  # `request$texts` are the cached files. Without them, this is the load that reads them.
  load_plugin <- function(request) {
    state$plugin <- request$plugin
    state$running <- request$plugin
    state$texts <- as.list(request$texts)
    state$may_read <- length(request$texts) == 0
    state$estimators <- list()
    attach(list(register_estimator = register_estimator, source = source_cached), name = "simstudy", warn.conflicts = FALSE)
    use_seed(1) # so that whatever the file draws at its top is the same in each worker
    source_cached(state$plugin)
    found <- examine_all()
    state$may_read <- FALSE
    # Loading a package may draw, warn and take long. So no call is left to do it.
    named <- Filter(function(name) requireNamespace(name, quietly = TRUE), unique(found$packages))
    state$kinds <- RNGkind()
    state$variables <- as.list(globalenv(), all.names = TRUE)
    versions <- vapply(sort(loadedNamespaces()), function(name) getNamespaceVersion(name)[[1]], "")
    list(
      estimators = as.character(names(state$estimators)), files = unlist(state$texts), code = found$code,
      functions = unique(found$functions), texts = unique(found$texts), named_packages = as.character(named),
      packages = versions, r = as.character(getRversion())
    )
  }

  # ---- The sample: a list that records which of its fields are read by name

  record_read <- function(sample, name, exact = TRUE) {
    if (is.character(name)) {
      fields <- names(sample)
      state$read <- union(state$read, fields[if (exact) match(name[[1]], fields, 0) else pmatch(name, fields, 0)])
    }
  }

  registerS3method("$", "simstudy_sample", function(x, name) {
    record_read(x, name, exact = FALSE)
    .subset2(x, name, exact = FALSE)
  })

  registerS3method("[[", "simstudy_sample", function(x, i, exact = TRUE) {
    record_read(x, i, isTRUE(exact))
    .subset2(x, i, exact = exact)
  })

  registerS3method("[", "simstudy_sample", function(x, i) structure(unclass(x)[i], class = class(x)))

  registerS3method("with", "simstudy_sample", function(data, expr, ...) {
    fields <- new.env(parent = parent.frame())
    lapply(names(data), function(name) delayedAssign(name, data[[name]], assign.env = fields))
    eval(substitute(expr), fields)
  })

  # ---- Calls

  # Undo what a call did to the global variables, so that the next does not depend on which came before.
  restore_variables <- function() {
    global <- globalenv()
    rm(list = setdiff(ls(global, all.names = TRUE), names(state$variables)), envir = global)
    for (name in names(state$variables)) {
      before <- state$variables[[name]]
      if (!exists(name, global, inherits = FALSE) || !identical(global[[name]], before)) {
        assign(name, before, envir = global)
      }
    }
  }

  restore_options <- function(before) {
    changed <- !mapply(identical, before, options()[names(before)])
    options(before[changed])
  }

  call_estimator <- function(request) {
    estimator <- state$estimators[[request$estimator]]
    sample <- structure(request$sample, class = c("simstudy_sample", "list"))
    settings <- options()
    directory <- getwd()
    state$read <- character()
    suppressWarnings(do.call(RNGkind, as.list(state$kinds))) # R warns of its old way to sample
    use_seed(request$seed)
    outcome <- attempt(function() estimator(sample))
    restore_options(settings)
    setwd(directory)
    restore_variables()
    outcome$read <- state$read
    outcome
  }

  # ---- Serving

  # The same text and the same order of factor levels, whatever the locale that Python was started in.
  fix_locale <- function() {
    for (locale in c("C.UTF-8", "en_US.UTF-8")) {
      if (!l10n_info()[["UTF-8"]]) suppressWarnings(Sys.setlocale("LC_CTYPE", locale))
    }
    Sys.setlocale("LC_COLLATE", "C")
  }

  # NULL once Python has gone. stdin is opened each time, since the user's code may close all connections.
  next_request <- function() {
    input <- file("stdin", "rb")
    on.exit(close(input))
    size <- readBin(input, "double", endian = "big")
    if (length(size) == 0) NULL else unserialize(readBin(input, "raw", size))
  }

  fix_locale()
  if (.Platform$OS.type == "unix") {
    setHook(packageEvent("parallel", "onLoad"), adapt_parallel)
    if (isNamespaceLoaded("parallel")) adapt_parallel() # by the user's .Rprofile
  }
  options(device = function(...) grDevices::pdf(NULL)) # a plot leaves no Rplots.pdf
  repeat {
    request <- next_request()
    if (is.null(request)) break
    answer(if (is.null(request$plugin)) call_estimator(request) else attempt(function() load_plugin(request)))
  }
})
