-- Turns Luau's globals into those of Lua 5.1 in Redis, and returns what translated code calls.
-- It runs once in each virtual machine. As it removes the globals that it found, its functions
-- use only locals.

local native, libraries, is_for_functions = ...

local error, pairs, rawget, rawlen, select = error, pairs, rawget, rawlen, select
local tonumber, type, unpack, pack, freeze = tonumber, type, unpack, table.pack, table.freeze
local find, gmatch, log = string.find, string.gmatch, math.log
local caught, loadstring, number_text = native.caught, native.loadstring, native.number_text
local null = libraries.cjson.null
local luau_collectgarbage, luau_tostring, luau_xpcall = collectgarbage, tostring, xpcall
local luau_concat, luau_format, luau_gsub = table.concat, string.format, string.gsub
local luau_resume = coroutine.resume

-- Numbers as text. Luau prints as many digits as tell a number from its neighbours and Lua 5.1
-- prints 14, so they are sure to agree only on integers that have no more.

local function prints_otherwise(value)
	return type(value) == "number" and (value % 1 ~= 0 or value >= 1e14 or value <= -1e14)
end

-- Every operand of `..` comes through here, so the test is repeated to save a call.
local function text(value)
	if type(value) == "number" and (value % 1 ~= 0 or value >= 1e14 or value <= -1e14) then
		return number_text(value)
	end
	return value
end

local base = { loadstring = loadstring, _VERSION = "Lua 5.1" }

function base.tostring(...)
	local value = ...
	if type(value) == "number" then
		return luau_tostring(text(value))
	end
	return if value == null then "userdata: (nil)" else luau_tostring(...)
end

local function format_slowly(template, args)
	local position = 0
	for conversion in gmatch(template, "%%[-+ #%d.]*(.)") do
		if conversion ~= "%" then
			position += 1
			if conversion == "s" or conversion == "q" then
				args[position] = text(args[position])
			end
		end
	end
	return luau_format(template, unpack(args, 1, args.n))
end

function string.format(template, ...)
	for position = 1, select("#", ...) do
		if prints_otherwise((select(position, ...))) and type(template) == "string" then
			return format_slowly(template, pack(...))
		end
	end
	return luau_format(template, ...)
end

local function concat_slowly(list, separator, first, last)
	local copy = {}
	for index = first, last do
		copy[index] = text(rawget(list, index))
		if copy[index] == nil then
			break
		end
	end
	return luau_concat(copy, separator, first, last)
end

function table.concat(list, separator, first, last)
	separator = text(separator)
	if type(list) == "table" then
		local from, to = (tonumber(first) or 1) // 1, tonumber(last) or rawlen(list)
		for index = from, to do
			local item = rawget(list, index)
			if type(item) ~= "string" then
				if prints_otherwise(item) then
					return concat_slowly(list, separator, from, to)
				elseif item == nil then
					break
				end
			end
		end
	end
	return luau_concat(list, separator, first, last)
end

-- In a replacement, Lua 5.1 drops a `%` that has no meaning, where Luau refuses it.
local function plain_escape(escaped)
	return not find(escaped, "[%d%%]") and escaped
end

function string.gsub(subject, pattern, replacement, limit)
	if type(replacement) == "string" and find(replacement, "%", 1, true) then
		replacement = luau_gsub(replacement, "%%(.)", plain_escape)
	end
	return luau_gsub(text(subject), pattern, text(replacement), limit)
end

-- Errors. Each of the three ways to catch one shows it as Redis would have thrown it.

local function caught_by_pcall(thrown)
	local problem = caught(thrown)
	local message = type(problem) == "table" and rawget(problem, "err")
	return if type(message) == "string" then message else problem
end

function base.pcall(body, ...)
	return luau_xpcall(body, caught_by_pcall, ...)
end

function base.xpcall(body, handler)
	return luau_xpcall(body, function(thrown)
		return handler(caught(thrown))
	end)
end

local function resumed(succeeded, ...)
	if succeeded then
		return true, ...
	end
	return false, caught(...)
end

function coroutine.resume(...)
	return resumed(luau_resume(...))
end

-- What Luau has dropped or changed.

function base.load(reader, name)
	if type(reader) ~= "function" then
		error(`bad argument #1 to 'load' (function expected, got {type(reader)})`)
	end
	local pieces = {}
	repeat
		local piece = reader()
		pieces[#pieces + 1] = piece
	until piece == nil or piece == ""
	return loadstring(luau_concat(pieces), name or "=(load)")
end

-- Scripts share the collector, so none may stop or tune it.
local collector_settings = { stop = 0, restart = 0, setpause = 200, setstepmul = 200 }

function base.collectgarbage(option, size)
	if option == nil or option == "collect" or option == "count" or option == "step" then
		local result = luau_collectgarbage(option, size)
		return if result == nil then 0 else result
	end
	return collector_settings[option]
		or error(`bad argument #1 to 'collectgarbage' (invalid option '{option}')`)
end

function math.log(number)
	return log(number)
end

math.mod, math.random, math.randomseed = math.fmod, native.random, native.randomseed
string.gfind = gmatch

-- The sandbox: whatever is not named here is removed, also what a later Luau may add.

local function keep_only(library, names)
	local allowed = {}
	for name in gmatch(names, "%S+") do
		allowed[name] = true
	end
	for name in pairs(library) do
		if not allowed[name] then
			library[name] = nil
		end
	end
	return library
end

libraries.coroutine = keep_only(coroutine, "create resume running status wrap yield")
libraries.table = keep_only(table, "concat foreach foreachi getn insert maxn remove sort")
libraries.string = keep_only(string, [[
	byte char find format gfind gmatch gsub len lower match rep reverse sub upper
]])
libraries.math = keep_only(math, [[
	abs acos asin atan atan2 ceil cos cosh deg exp floor fmod frexp huge ldexp log log10 max min
	mod modf pi pow rad random randomseed sin sinh sqrt tan tanh
]])
local globals = keep_only(_G, [[
	_G assert error gcinfo getmetatable ipairs next pairs rawequal rawget rawset select
	setmetatable tonumber type unpack
]])
for name, library in pairs(libraries) do
	globals[name] = freeze(library)
end
-- Valkey's name for it. The libraries in its files may use it.
if is_for_functions then
	globals.server = globals.redis
end
for name, value in pairs(base) do
	globals[name] = value
end

local function missing_global(_, name)
	error(`Script attempted to access nonexistent global variable '{name}'`, 2)
end

freeze(getmetatable(""))
freeze(setmetatable(globals, freeze({ __index = missing_global })))

return { text = text, pack = pack }
