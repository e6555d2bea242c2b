# frozen_string_literal: true

# Carries out the requests of ../README.md with Rails' Active Record.

require 'active_record'

# A pool of its own, of which it uses one connection.
class Connection
  def initialize(number, url, options)
    @base = Object.const_set("Pool#{number}", Class.new(ActiveRecord::Base) { self.abstract_class = true })
    @base.establish_connection(url:, options:)
    @feeling = Class.new(@base) { self.table_name = 'feelings' }
    @connection = @base.connection
  end

  def close = @base.remove_connection
  def query(sql) = render(@connection.execute(sql).values)
  def bind(sql, *values) = run(sql, values, prepare: false)
  def prepared(sql, *values) = run(sql, values, prepare: true)
  def typed(sql) = run(sql, [41, ActiveModel::Type::Binary::Data.new("\x00\xff".b), nil], prepare: false)
  def begin = @connection.begin_transaction
  def commit = @connection.commit_transaction
  def rollback = @connection.rollback_transaction

  def enums(_sql)
    feeling = @feeling.find(@feeling.create!(mood: 'glad', moods: %w[glad sad]).id)
    render([[feeling.mood, feeling.moods], @feeling.where(id: feeling.id).pick(:mood, :moods)].uniq)
  end

  private

  def run(sql, values, prepare:) = render(@connection.exec_query(sql, 'SQL', values, prepare:).rows)
  def render(rows) = rows.map { |row| row.map { |value| cell(value) }.join('|') }.join(',')
  def cell(value) = value.is_a?(Array) ? "[#{value.join(' ')}]" : value
end

def answer(connections, number, operation, *arguments)
  if operation == 'connect'
    connections[number] = Connection.new(number, *arguments)
    "ok\t"
  elsif connections[number].respond_to?(operation)
    result = connections[number].public_send(operation, *arguments)
    "ok\t#{result if result.is_a?(String)}"
  else
    'unsupported'
  end
end

$stdout.sync = true
connections = {}
$stdin.each_line(chomp: true) do |line|
  puts answer(connections, *line.split("\t", -1))
rescue StandardError => e
  sqlstate = e.cause.try(:result)&.error_field(PG::PG_DIAG_SQLSTATE)
  puts "error\t#{sqlstate}\t#{e.message.inspect}"
end
